//! A headless Chromium on one of a lab's hosts, driven by WebDriver.

use std::fs;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Lab, Process, wait_for, wait_until};

pub struct Browser<'a> {
    lab: &'a Lab,
    host: usize,
    session: String,
    _driver: Process,
    _profile: TempDir,
}

impl<'a> Browser<'a> {
    pub fn start(lab: &'a Lab, host: usize) -> Self {
        // In a namespace of processes, the browser ends with its driver however the test does.
        let mut command = lab.command(host, "unshare");
        command.args(["--pid", "--kill-child", "--mount-proc", "chromedriver", "--port=9515"]);
        let profile = tempfile::tempdir().unwrap();
        let driver =
            Process::spawn(command.env("TMPDIR", profile.path()).env("HOME", profile.path()));
        wait_until("ChromeDriver to start", || {
            String::from_utf8_lossy(&driver.stdout()).contains("started successfully")
        });
        let mut browser =
            Self { lab, host, session: String::new(), _driver: driver, _profile: profile };
        // Chromium's sandbox refuses root.
        let args = ["--headless", "--no-sandbox", "--disable-gpu", "--window-size=1280,880"];
        let wanted = json!({
            "goog:chromeOptions": { "args": args },
            "goog:loggingPrefs": { "browser": "SEVERE" },
        });
        let session = browser.call("", Some(json!({ "capabilities": { "alwaysMatch": wanted } })));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    pub fn open(&self, url: &str) {
        self.call("/url", Some(json!({ "url": url })));
    }

    /// The value of a JavaScript expression.
    pub fn evaluate(&self, expression: &str) -> Value {
        let script = json!({ "script": format!("return {expression}"), "args": [] });
        self.call("/execute/sync", Some(script))
    }

    /// Waits until an element shows `text`.
    #[track_caller]
    pub fn shows(&self, id: &str, text: &str) {
        wait_for(&format!("#{id} to show {text:?}"), || {
            let element = format!("document.getElementById('{id}')");
            let shown =
                self.evaluate(&format!("{element}.checkVisibility() && {element}.innerText"));
            shown.as_str()?.contains(text).then_some(())
        });
    }

    /// Replaces the text of a field, and presses Enter.
    pub fn enter(&self, id: &str, text: &str) {
        let query = json!({ "using": "css selector", "value": format!("#{id}") });
        let found = self.call("/element", Some(query));
        let element = found.as_object().and_then(|it| it.values().next()?.as_str()).unwrap();
        self.call(&format!("/element/{element}/clear"), Some(json!({})));
        let keys = json!({ "text": format!("{text}\u{e007}") });
        self.call(&format!("/element/{element}/value"), Some(keys));
    }

    /// The errors on the console since the last call.
    pub fn errors(&self) -> Value {
        self.call("/se/log", Some(json!({ "type": "browser" })))
    }

    /// Saves a screenshot in `target/tmp`, for people to look at.
    pub fn photograph(&self, name: &str) {
        let image = BASE64_STANDARD.decode(self.call("/screenshot", None).as_str().unwrap());
        fs::write(Path::new(env!("CARGO_TARGET_TMPDIR")).join(name), image.unwrap()).unwrap();
    }

    #[track_caller]
    fn call(&self, route: &str, body: Option<Value>) -> Value {
        let mut curl = self.lab.command(self.host, "curl");
        curl.arg("-sS").arg(format!("http://127.0.0.1:9515/session{}{route}", self.session));
        curl.args(body.iter().flat_map(|body| ["--data-binary".to_owned(), body.to_string()]));
        let value = Process::spawn(&mut curl).finish().exits(0).json()["value"].take();
        assert!(value.get("error").is_none(), "{route}: {value}");
        value
    }
}
