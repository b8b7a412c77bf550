//! Summaries of repeated measurements.

use std::fmt::{self, Display};
use std::time::Duration;

/// Displays as the median, and the range in brackets.
#[derive(Clone, Debug, Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    /// Adds one.
    pub fn push(&mut self, sample: f64) {
        self.0.insert(self.0.partition_point(|&other| other < sample), sample);
    }

    /// The middle one, or the mean of the two in the middle.
    pub fn median(&self) -> f64 {
        let last = self.0.len() - 1;
        self.0[last / 2].midpoint(self.0[last.div_ceil(2)])
    }

    /// The least and the greatest.
    pub fn range(&self) -> (f64, f64) {
        (self.0[0], self.0[self.0.len() - 1])
    }
}

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(samples: I) -> Self {
        let mut all = Self::default();
        samples.into_iter().for_each(|sample| all.push(sample));
        all
    }
}

impl Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ((least, greatest), median) = (self.range(), self.median());
        let (unit, suffix, digits) = match median {
            1e6.. => (1e6, "M", 2),
            1e5.. => (1e3, "k", 0),
            1e4.. => (1e3, "k", 1),
            _ => (1.0, "", f.precision().unwrap_or(0)),
        };
        let [median, least, greatest] = [median, least, greatest].map(|it| it / unit);
        write!(f, "{median:.digits$}{suffix} ({least:.digits$}–{greatest:.digits$})")
    }
}

/// The same for times, in seconds.
pub struct Timings {
    /// Of them all.
    pub median: Duration,
    /// The longest.
    pub maximum: Duration,
}

impl Timings {
    /// There must be at least one.
    pub fn of(samples: Vec<Duration>) -> Self {
        let seconds: Samples = samples.iter().map(Duration::as_secs_f64).collect();
        let [median, maximum] = [seconds.median(), seconds.range().1].map(Duration::from_secs_f64);
        Self { median, maximum }
    }
}

impl Display for Timings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, maximum] = [self.median, self.maximum].map(|it| it.as_secs_f64());
        write!(f, "median {median:.3} s, maximum {maximum:.3} s")
    }
}
