//! Printing figures.

use std::time::{Duration, Instant};

use crate::site::Cost;

pub fn timed(work: impl FnOnce()) -> Duration {
    let began = Instant::now();
    work();
    began.elapsed()
}

pub fn percentile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() - 1) as f64 * share).round() as usize]
}

/// The median, with the lowest and the highest.
pub fn spread(values: &[f64], decimals: usize) -> String {
    let [low, median, high] = [0.0, 0.5, 1.0].map(|share| percentile(values, share));
    format!("{median:.decimals$} ({low:.decimals$} to {high:.decimals$})")
}

/// In milliseconds, for each of several tries.
pub fn latencies(tries: usize, mut work: impl FnMut(usize)) -> Vec<f64> {
    (0..tries).map(|number| timed(|| work(number)).as_secs_f64() * 1000.0).collect()
}

pub fn figure(name: &str, value: impl std::fmt::Display) {
    println!("{name:<44} {value}");
}

pub fn rate_and_cpu(count: u64, cost: Cost) -> String {
    let seconds = cost.elapsed.as_secs_f64();
    let each = cost.cpu.as_secs_f64() * 1e6 / count as f64;
    format!("{seconds:.1} s, {:.0} a second, {each:.0} µs of CPU each", count as f64 / seconds)
}

/// Rounds of d1cn and of what it is compared with, taken in turn.
#[derive(Default)]
pub struct Pair {
    ours: Vec<f64>,
    theirs: Vec<f64>,
    cpu_micros: Vec<f64>,
}

impl Pair {
    pub fn ours(&mut self, count: u64, cost: Cost) {
        assert!(count > 0);
        self.ours.push(count as f64 / cost.elapsed.as_secs_f64());
        self.cpu_micros.push(cost.cpu.as_secs_f64() * 1e6 / count as f64);
    }

    pub fn theirs(&mut self, count: u64, elapsed: Duration) {
        assert!(count > 0);
        self.theirs.push(count as f64 / elapsed.as_secs_f64());
    }

    pub fn print(&self, work: &str, beside: &str, target: f64) {
        let ratio = percentile(&self.ours, 0.5) / percentile(&self.theirs, 0.5);
        let ours = spread(&self.ours, 0);
        let theirs = spread(&self.theirs, 0);
        let cpu = percentile(&self.cpu_micros, 0.5);
        let verdict = if ratio >= target { "met" } else { "MISSED" };
        figure(
            work,
            format_args!(
                "{ratio:.2}× ({target}× {verdict}): {ours} a second at {cpu:.0} µs of CPU; {beside} {theirs}"
            ),
        );
    }
}
