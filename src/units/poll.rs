//! Reads a file or runs a program at intervals, for as long as that is this node's duty.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::time::{MissedTickBehavior, interval};

use super::{News, exec, file, within};
use crate::config::automation::Probe;

pub struct Poller {
    pub unit: String,
    pub probe: Probe,
    pub every: Duration,
    pub timeout: Duration,
}

impl Poller {
    pub async fn run(self, mut duty: watch::Receiver<BTreeSet<String>>, news: mpsc::Sender<News>) {
        while duty.wait_for(|units| units.contains(&self.unit)).await.is_ok() {
            let relieved =
                async { duty.wait_for(|units| !units.contains(&self.unit)).await.is_ok() };
            tokio::select! {
                _ = relieved => {}
                () = self.poll(&news) => {}
            }
            news.send(News::Unit { unit: self.unit.clone(), trouble: None }).await.ok();
        }
    }

    async fn poll(&self, news: &mpsc::Sender<News>) {
        let mut ticks = interval(self.every);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut file, mut trouble) = (None, None);
        loop {
            ticks.tick().await;
            let read = async {
                match &self.probe {
                    Probe::File(path) => {
                        file.get_or_insert_with(|| file::Handle::new(path.clone())).read().await
                    }
                    Probe::Exec(command) => exec::output(command).await,
                }
            };
            let result = within(self.timeout, read).await;
            let had_trouble = std::mem::replace(&mut trouble, result.clone().err()).is_some();
            let unit = || self.unit.clone();
            // Sending fails only when the daemon stops, which ends this task too.
            if had_trouble || trouble.is_some() {
                news.send(News::Unit { unit: unit(), trouble: trouble.clone() }).await.ok();
            }
            if let Ok(raw) = result {
                news.send(News::Reading { unit: unit(), raw, retained: false }).await.ok();
            }
        }
    }
}
