//! The thread that owns the store, so that neither the event loop nor the log waits for its work.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use crate::storage::RealDisk;
use crate::storage::artifacts::Store;

/// How often to look for staged content whose request has vanished.
const SWEEP_EVERY: Duration = Duration::from_secs(10 * 60);

type Task = Box<dyn FnOnce(&mut Store<RealDisk>) + Send>;

/// Runs tasks in order. The thread ends when the last clone of this handle is dropped. Nothing
/// joins the thread, since the store is safe to abandon at any point.
#[derive(Clone, Debug)]
pub struct Worker {
    /// Bounded by its users: the protocol limits its jobs, and a connection asks one thing at a
    /// time.
    tasks: mpsc::Sender<Task>,
}

impl Worker {
    pub fn spawn(store: Store<RealDisk>) -> io::Result<Self> {
        let (tasks, queue) = mpsc::channel();
        thread::Builder::new().name("artifacts".into()).spawn(move || work(store, &queue))?;
        Ok(Self { tasks })
    }

    pub fn submit(&self, task: impl FnOnce(&mut Store<RealDisk>) + Send + 'static) {
        self.tasks.send(Box::new(task)).expect("the store's thread outlives its handles");
    }

    /// Runs a task, and sends its result to whoever still waits for it.
    pub fn answer<T: Send + 'static>(
        &self,
        reply: oneshot::Sender<T>,
        task: impl FnOnce(&mut Store<RealDisk>) -> T + Send + 'static,
    ) {
        self.submit(move |store| drop(reply.send(task(store))));
    }

    pub async fn call<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut Store<RealDisk>) -> T + Send + 'static,
    ) -> T {
        let (reply, result) = oneshot::channel();
        self.answer(reply, task);
        result.await.expect("the store's thread runs every task")
    }
}

fn work(mut store: Store<RealDisk>, queue: &mpsc::Receiver<Task>) {
    let mut swept = Instant::now();
    loop {
        match queue.recv_timeout(SWEEP_EVERY.saturating_sub(swept.elapsed())) {
            Ok(task) => task(&mut store),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if swept.elapsed() >= SWEEP_EVERY {
            store.sweep_stages();
            swept = Instant::now();
        }
    }
}
