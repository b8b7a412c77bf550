//! `redy verify trace`.

use std::fs::File;
use std::io::{self, BufRead as _, BufReader, Read as _};
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::cli::output::{print, print_json};
use crate::cli::{Failure, Global};
use crate::protocol::rmp::mode::TRACE_TARGET;
use crate::verify::trace::{Coverage, TraceCheck};

/// Far longer than a transition's line. The rest of a longer one is skipped.
const MAX_LINE: u64 = 4096;
const MAX_LISTED: usize = 20;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Logs of daemons that ran with log.level = "info,redy::modes=trace", each node's oldest first
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

#[derive(Debug, Default, Serialize)]
struct Deviations {
    deviations: u64,
    first_deviations: Vec<Deviation>,
}

#[derive(Debug, Serialize)]
struct Deviation {
    file: String,
    line: u64,
    problem: String,
}

#[derive(Debug, Serialize)]
struct Summary {
    #[serde(flatten)]
    coverage: Coverage,
    #[serde(flatten)]
    found: Deviations,
}

pub fn run(args: Args, global: &Global) -> Result<(), Failure> {
    let (mut check, mut found) = (TraceCheck::new(), Deviations::default());
    for path in &args.files {
        let before = (check.coverage().transitions, found.deviations);
        read(path, &mut check, &mut found)
            .map_err(|error| Failure::usage(format!("cannot read {}: {error}", path.display())))?;
        if before == (check.coverage().transitions, found.deviations) {
            return Err(Failure::usage(format!(
                "{} has no transitions; run the daemon with log.level = \
                 \"info,{TRACE_TARGET}=trace\", and send its stderr to a file",
                path.display()
            )));
        }
    }
    let summary = Summary { coverage: check.coverage(), found };
    let printed = if global.json { print_json(&summary) } else { print(summary.text()) };
    match summary.found.deviations {
        0 => printed,
        _ => Err(Failure::failed("the trace does not follow the mode table in docs/rmp.md")),
    }
}

fn read(path: &Path, check: &mut TraceCheck, found: &mut Deviations) -> io::Result<()> {
    let (mut reader, mut bytes) = (BufReader::new(File::open(path)?), Vec::new());
    for line in 1.. {
        bytes.clear();
        reader.by_ref().take(MAX_LINE).read_until(b'\n', &mut bytes)?;
        // A last line with no end is one that the daemon has not finished writing.
        if !bytes.ends_with(b"\n") && reader.skip_until(b'\n')? == 0 {
            break;
        }
        if let Err(deviation) = check.check(&String::from_utf8_lossy(&bytes)) {
            found.deviations += 1;
            if found.first_deviations.len() < MAX_LISTED {
                let (file, problem) = (path.display().to_string(), deviation.to_string());
                found.first_deviations.push(Deviation { file, line, problem });
            }
        }
    }
    Ok(())
}

impl Summary {
    fn text(&self) -> String {
        let Coverage { transitions, boots, rows, rows_taken } = self.coverage;
        let describe =
            |Deviation { file, line, problem }: &_| format!("{file}:{line}: {problem}\n");
        let listed: String = self.found.first_deviations.iter().map(describe).collect();
        format!(
            "{listed}transitions {transitions}, boots {boots}, rows taken {rows_taken} of {rows}, \
             deviations {}\n",
            self.found.deviations
        )
    }
}
