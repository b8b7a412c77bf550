use rand::SeedableRng;

use super::*;
use crate::model::Rng;
use crate::protocol::rmp::{Batch, UnknownReason};

const SECOND: Duration = Duration::from_secs(1);

struct Bench {
    publishing: Publishing,
    now: Time,
}

impl Bench {
    fn new() -> Self {
        let publishing = Publishing::new("a".into(), Member::default(), Outbox::new(None, 1000));
        Self { publishing, now: Time::ZERO }
    }

    fn submit(&mut self, queue: bool, size: usize) {
        let mut batch = Batch::default();
        batch.push("topic", &vec![0; size], None);
        let (publisher, qos) = (PublisherId(1), Qos::Majority);
        let submission = Submission { publisher, qos, batch, queue, timeout: SECOND };
        self.publishing.submit(self.now, submission, false);
    }

    /// Returns how many packets are sent.
    fn drive(&mut self, has_quorum: bool) -> usize {
        let rng = &mut Rng::seed_from_u64(0);
        let cx = &mut Context::new(self.now, rng, &[]);
        let hop = SECOND * 10;
        let timing = Timing { hop, longest: hop, instalment: hop, hears_token: true };
        let quorum = Conditions { timing, patience: SECOND, holds_token: false, settled: Seq(0) };
        self.publishing.follow_log(cx, &Log::default());
        self.publishing.poll_ordered(cx, has_quorum.then_some(quorum)).len()
    }

    fn outcomes(&mut self) -> Vec<Outcome> {
        std::iter::from_fn(|| self.publishing.poll_outcome()).map(|(_, it)| it).collect()
    }
}

#[test]
fn what_was_never_sent_is_refused_and_what_was_sent_is_unknown() {
    let refused = Outcome::Refused(Refusal::NoQuorum);
    for (has_quorum, outcome) in
        [(false, refused), (true, Outcome::Unknown(UnknownReason::TimedOut))]
    {
        let mut bench = Bench::new();
        bench.submit(false, 10);
        assert_eq!(bench.drive(has_quorum), usize::from(has_quorum));
        bench.now += SECOND;
        bench.drive(false);
        assert_eq!(bench.outcomes(), [outcome]);
    }
}

#[test]
fn a_queued_message_is_neither_confirmed_nor_sent_until_it_is_synced() {
    let mut bench = Bench::new();
    bench.submit(true, 10);
    assert_eq!((bench.drive(true), bench.outcomes()), (0, Vec::new()));
    let jobs = std::iter::from_fn(|| bench.publishing.poll_outbox_job()).count();
    bench.publishing.handle_outbox_synced(jobs as u64);
    assert!(matches!(bench.outcomes()[..], [Outcome::Confirmed(_)]));
    assert_eq!(bench.drive(true), 1);
}

#[test]
fn a_message_that_would_fit_does_not_overtake_one_that_was_refused() {
    let mut bench = Bench::new();
    [2000, 10].into_iter().for_each(|size| bench.submit(true, size));
    bench.drive(true);
    let refusals = [Refusal::OutboxFull, Refusal::EarlierRefused];
    assert_eq!(bench.outcomes(), refusals.map(Outcome::Refused));
}
