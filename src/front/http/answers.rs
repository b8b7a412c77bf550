//! Keeps long answers that clients do not read within their budget.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use axum::Router;
use axum::body::{Body, HttpBody as _, to_bytes};
use axum::extract::State;
use axum::http::header::CONTENT_LENGTH;
use axum::middleware::map_response_with_state;
use axum::response::Response;
use bytes::Bytes;
use futures_util::stream;

use crate::front::budget::{ANSWERS, PIECE};

/// An answer that is being written, or `None` once it has had to make way.
type Answer = Mutex<Option<Bytes>>;

/// The long answers that are being written, oldest first.
#[derive(Debug, Default)]
pub struct Answers(Mutex<VecDeque<(Weak<Answer>, usize)>>);

/// Puts all of a router's answers on the budget. Streams bound themselves.
pub fn bounded(router: Router, answers: Arc<Answers>) -> Router {
    router.layer(map_response_with_state(answers, hand_out))
}

async fn hand_out(State(answers): State<Arc<Answers>>, response: Response) -> Response {
    let Some(length) = response.body().size_hint().exact().filter(|&it| it > PIECE as u64) else {
        return response;
    };
    let (mut head, body) = response.into_parts();
    head.headers.insert(CONTENT_LENGTH, length.into());
    let whole = to_bytes(body, usize::MAX).await.expect("a body of known length is in memory");
    let (length, answer) = (whole.len(), answers.add(whole));
    // Each piece is a copy, because a slice would keep the whole answer in memory.
    let pieces = (0..length).step_by(PIECE).map(move |start| match &*lock(&answer) {
        Some(whole) => Ok(whole[start..length.min(start + PIECE)].to_vec()),
        None => Err(io::Error::other("an unread answer made way for newer ones")),
    });
    Response::from_parts(head, Body::from_stream(stream::iter(pieces)))
}

impl Answers {
    /// The newest always has room, so that no crowd keeps `status` from answering.
    fn add(&self, whole: Bytes) -> Arc<Answer> {
        let mut all = lock(&self.0);
        all.retain(|(answer, _)| answer.strong_count() > 0);
        let length = whole.len();
        let mut total = length + all.iter().map(|(_, length)| length).sum::<usize>();
        while total > ANSWERS
            && let Some((oldest, length)) = all.pop_front()
        {
            oldest.upgrade().inspect(|oldest| *lock(oldest) = None);
            total -= length;
        }
        let answer = Arc::new(Mutex::new(Some(whole)));
        all.push_back((Arc::downgrade(&answer), length));
        answer
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
