//! z3 solves the path conditions of Trickle's witnesses, and the timers replay its answers.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::support::{Output, Process, redy};

/// One witness, and its path condition.
struct Witness {
    directory: TempDir,
    options: String,
    condition: String,
}

impl Witness {
    fn find(options: &str) -> Self {
        let (directory, options) = (TempDir::new().unwrap(), options.to_owned());
        let mut witness = Self { directory, options, condition: String::new() };
        assert_eq!(witness.verify("--smt").exits(0).json()["reachable"], true);
        witness.condition = fs::read_to_string(witness.directory.path().join("file")).unwrap();
        witness
    }

    fn verify(&self, flag: &str) -> Output {
        let mut command = redy();
        command.args(["verify", "trickle", "--json"]).args(self.options.split(' '));
        Process::spawn(command.arg(flag).arg(self.directory.path().join("file"))).finish()
    }

    fn replay(&self, solution: &str) -> Output {
        fs::write(self.directory.path().join("file"), solution).unwrap();
        self.verify("--solution")
    }
}

/// What z3 prints for `condition` and `extra` together.
fn solve(condition: &str, extra: &str) -> String {
    let script = condition.replace("(check-sat)", &format!("(assert {extra})\n(check-sat)"));
    Process::with_input(Command::new("z3").arg("-in"), script).finish().text().to_owned()
}

#[test]
#[ignore = "needs z3; run scripts/system-tests"]
fn the_timers_replay_what_z3_makes_of_a_witness() {
    for options in [
        "--nodes 9 --property outdated --rule paper",
        "--nodes 7 --seventh 3 --property updated --rule rfc --doublings 2",
        "--nodes 4 --property figure7 --rule paper",
    ] {
        let witness = Witness::find(options);
        // No witness on whole ticks starts at a seventh of Imin.
        let solution = solve(&witness.condition, "(and (= Imin (/ 1 3)) (= (* 7 at_1) Imin))");
        let report = witness.replay(&solution).exits(0).json();
        let replayed = &report["solution"];
        assert_eq!(replayed["events"], witness.condition.matches("declare-const at_").count());
        assert!(replayed["moved"].as_u64().unwrap() > 0, "{replayed}");
    }
}

/// Each constraint that the others do not imply is turned round, and z3 finds times that break it.
#[test]
#[ignore = "needs z3; run scripts/system-tests"]
fn times_outside_the_condition_are_refused() {
    let witness = Witness::find("--nodes 3 --property outdated --rule paper");
    let commands = |name| {
        let lines = witness.condition.lines();
        lines.filter_map(move |line| line.strip_prefix(name)?.strip_suffix(')'))
    };
    let variables = commands("(declare-const ").map(|it| it.trim_end_matches(" Real"));
    let none_negative: String = variables.map(|name| format!(" (<= 0 {name})")).collect();
    let mut refusals = String::new();
    for formula in commands("(assert ") {
        let others = witness.condition.replacen(&format!("(assert {formula})"), "", 1);
        let solution = solve(&others, &format!("(and (not {formula}){none_negative})"));
        if !solution.starts_with("unsat") {
            refusals += &witness.replay(&solution).exits(1).says("does not replay").stderr;
        }
    }
    for cause in ["Imax", "`start_", "second half", "is due", "does not hold"] {
        assert!(refusals.contains(cause), "nothing was refused for {cause}: {refusals}");
    }
    witness.replay(&solve(&witness.condition, "(< Imax Imin)")).exits(2).says("no solution");
}
