//! `redy doctor`.

use super::output::{print, print_json};
use super::{Failure, Global};
use crate::api::{Finding, Severity};

pub async fn run(global: &Global) -> Result<(), Failure> {
    let diagnosis = global.client()?.doctor().await?;
    if global.json {
        print_json(&diagnosis)?;
    } else {
        print(diagnosis.findings.iter().map(render).collect::<String>())?;
    }
    diagnosis.healthy.then_some(()).ok_or(Failure::failed("there are problems; each has its fix"))
}

fn render(Finding { check, result, peers, found, fix }: &Finding) -> String {
    let result = match result {
        Severity::Ok => "ok",
        Severity::Advice => "advice",
        Severity::Problem => "PROBLEM",
    };
    let peers = if peers.is_empty() { String::new() } else { peers.join(", ") + ": " };
    let fix = fix.as_ref().map(|fix| format!("{:20}fix: {fix}\n", "")).unwrap_or_default();
    format!("{result:<9}{check:<11}{peers}{found}\n{fix}")
}
