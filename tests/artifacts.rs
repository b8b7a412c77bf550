//! Artifacts, between real daemons on loopback.

pub mod support;

use std::fs;
use std::io::{self, Write as _};
use std::os::unix::fs::{FileExt as _, PermissionsExt as _};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use minisign::KeyPair;
use rustix::process::Signal;
use serde_json::json;
use support::{Cluster, Node, Process, noise, wait_until};
use tempfile::TempDir;

/// Many chunks, and a last one that is short.
const LARGE: usize = (3 << 20) + 17;

fn started(size: usize) -> Cluster {
    let mut cluster = Cluster::on_loopback(size);
    cluster.start();
    cluster
}

fn write(directory: &TempDir, name: &str, content: impl AsRef<[u8]>) -> String {
    let path = directory.path().join(name);
    fs::write(&path, content).unwrap();
    path.to_str().unwrap().to_owned()
}

/// The files in a node's store that hold content, with their sizes.
fn data_files(node: &Node) -> Vec<(PathBuf, u64)> {
    let is_data = |path: &Path| path.extension().is_some_and(|extension| extension == "data");
    let files = node.files().into_iter().filter(|(path, _)| is_data(path));
    files.map(|(path, (size, _))| (node.data_dir().join(path), size)).collect()
}

/// A hook that runs `script` in `directory`.
fn hook(directory: &TempDir, script: &str) -> Vec<String> {
    let script = format!(r#"cd "$0" || exit; {script}"#);
    ["sh", "-c", &script, directory.path().to_str().unwrap()].map(String::from).into()
}

#[track_caller]
fn await_file(path: PathBuf, expected: &str) {
    wait_until(expected, || fs::read_to_string(&path).is_ok_and(|text| text == expected));
}

#[test]
fn an_artifact_spreads_is_replaced_and_is_removed() {
    let (cluster, content) = (started(3), noise(LARGE));
    let put = cluster[0].feed("artifact put fw/main - --json", &content).finish().exits(0);
    let hash = blake3::hash(&content).to_string();
    assert_eq!(put.json(), json!({"name": "fw/main", "version": 1, "size": LARGE, "hash": hash}));

    let rollout = cluster[1].run("artifact status fw/main --wait").exits(0);
    let table = "fw/main: version 1 at 3 of 3 nodes\nn0  version 1\nn1  version 1\nn2  version 1\n";
    assert_eq!(rollout.text(), table);
    for node in cluster.iter() {
        assert!(node.run("artifact get fw/main").exits(0).stdout == content);
        assert_eq!(node.run("artifact list --json").exits(0).json(), put.json());
    }

    cluster[2].put_artifact("fw/main", b"");
    assert_eq!(
        cluster[0].run("artifact status fw/main --wait --json").exits(0).json()["version"],
        2
    );
    assert_eq!(cluster[0].artifact("fw/main"), b"");

    let removal = cluster[1].run("artifact remove fw/main --json").exits(0);
    assert_eq!(removal.json(), json!({"name": "fw/main", "version": 3}));
    let rollout = cluster[0].run("artifact status fw/main --wait --json").exits(0);
    assert_eq!(rollout.json()["removed"], true);
    for node in cluster.iter() {
        assert_eq!(node.run("artifact list").exits(0).text(), "");
        assert_eq!(data_files(node), []);
    }
    cluster[2].run("artifact remove fw/main").exits(3).says("no artifact named fw/main");
}

#[test]
fn a_rollout_is_not_finished_while_a_member_of_the_ring_has_yet_to_answer() {
    let mut cluster = Cluster::on_loopback(2);
    cluster.set("ring.fail_after", "2s").start();
    cluster[0].put_artifact("firmware", b"one");
    cluster[1].artifact("firmware");
    // The token is not missed for two seconds, and a survey settles in less than one.
    cluster[0].publish("token moved");
    cluster[1].pause();
    let rollout = cluster[0].run("artifact status firmware --json").exits(0).json();
    assert!(rollout["finished"] == false || !cluster[0].status().ring.quorum, "{rollout}");
    cluster[1].resume();
}

#[test]
fn refusals_name_their_cause_and_leave_nothing_behind() {
    let (mut cluster, directory) = (Cluster::on_loopback(1), TempDir::new().unwrap());
    cluster.set("artifacts.max_size", "1MiB").start();
    let (node, large) = (&cluster[0], write(&directory, "large", noise(LARGE)));

    node.run(&format!("artifact put a {large}")).exits(3).says("raise artifacts.max_size");
    node.feed("artifact put a -", noise(LARGE)).finish().exits(3).says("raise artifacts.max_size");
    node.run(&format!("artifact put ../a {large}")).exits(2).says("not an artifact's name");
    node.run(&format!("artifact put a {large}.missing")).exits(2).says("cannot read");
    node.run(&format!("artifact put a {large} --sign {large}")).exits(2).says("not a minisign");
    node.run("artifact get a").exits(1).says("no artifact named a");
    node.run("artifact status a").exits(1).says("no artifact named a");
    node.run("artifact remove a").exits(3).says("no artifact named a");
    assert_eq!(data_files(node), []);
}

#[test]
fn plain_http_puts_in_one_call_and_gets() {
    let cluster = started(1);
    let call = |head: &str, body: &str| {
        let mut stream = UnixStream::connect(cluster[0].socket()).unwrap();
        let length = body.len();
        write!(stream, "{head} HTTP/1.0\r\nContent-Length: {length}\r\n\r\n{body}").unwrap();
        io::read_to_string(stream).unwrap()
    };
    let hash = blake3::hash(b"hello");
    assert!(call("PUT /v1/artifacts/a/b", "hello").contains(r#""version":1"#));
    assert!(call(&format!("PUT /v1/artifacts/a/b?hash={hash}"), "other").contains("wrong_content"));
    assert!(call("PUT /v1/artifacts/a/b?version=1", "other").contains("wrong_version"));
    assert!(call("PUT /v1/artifacts/a%2F..%2Fb", "other").contains("invalid_name"));
    let got = call("GET /v1/artifacts/a/b", "");
    assert!(got.ends_with("\r\n\r\nhello") && got.contains(&format!("etag: \"{hash}\"")), "{got}");
}

#[test]
fn an_interrupted_put_leaves_the_old_version() {
    let cluster = started(1);
    let node = &cluster[0];
    node.put_artifact("a", b"old");
    let (reader, mut writer) = io::pipe().unwrap();
    let mut put = Process::with_stdin(&mut node.command("artifact put a -"), reader);
    writer.write_all(&noise(LARGE)).unwrap();
    wait_until("content to be staged", || data_files(node).len() == 2);
    put.signal(Signal::KILL);
    wait_until("it to be discarded", || data_files(node).len() == 1);
    assert_eq!(node.artifact("a"), b"old");
}

#[test]
fn a_transfer_resumes_after_a_crash() {
    const SIZE: u64 = 96 << 20;
    let (mut cluster, content) = (Cluster::on_loopback(2), noise(SIZE as usize));
    cluster[1].serve_metrics();
    cluster.start();
    cluster[0].put_artifact("image", &content);
    wait_until("a part to arrive", || data_files(&cluster[1]).iter().any(|it| it.1 > SIZE / 8));
    cluster[1].kill();
    cluster[1].start();
    assert!(cluster[1].artifact("image") == content);
    let received = cluster[1].metric(&["redy_artifact_bytes_total", "received"]);
    assert!(received < (SIZE - SIZE / 16) as f64, "{received} bytes were fetched after the crash");
}

#[test]
fn rot_fails_a_get_without_touching_its_output_and_is_mended() {
    let (cluster, content, directory) = (started(2), noise(LARGE), TempDir::new().unwrap());
    cluster[0].put_artifact("a", &content);
    cluster[0].run("artifact status a --wait").exits(0);
    let (stored, _) = data_files(&cluster[1]).remove(0);
    let out = write(&directory, "out", "old");
    fs::set_permissions(&out, fs::Permissions::from_mode(0o770)).unwrap();
    let get = || cluster[1].run(&format!("artifact get a --out {out}"));

    let file = fs::File::options().write(true).open(&stored).unwrap();
    file.write_all_at(b"rot", 2 << 20).unwrap();
    get().exits(1).says("damaged");
    assert_eq!(fs::read(&out).unwrap(), b"old");
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
    wait_until("the copy to be mended", || get().status.success());
    assert!(fs::read(&out).unwrap() == content);
    assert_eq!(fs::metadata(&out).unwrap().permissions().mode() & 0o777, 0o770);

    fs::remove_file(&stored).unwrap();
    get().exits(1).says("damaged");
    wait_until("the copy to be replaced", || get().status.success());
}

#[test]
fn only_what_a_trusted_key_signed_is_taken() {
    let (mut cluster, directory) = (Cluster::on_loopback(2), TempDir::new().unwrap());
    let [trusted, other] = [(); 2].map(|()| KeyPair::generate_unencrypted_keypair().unwrap());
    let save =
        |name, keys: &KeyPair| write(&directory, name, keys.sk.to_box(None).unwrap().to_bytes());
    let (key, other_key) = (save("trusted.key", &trusted), save("other.key", &other));
    cluster[1].set("artifacts.trusted_keys", vec![trusted.pk.to_base64()]);
    cluster.start();
    let (lax, strict) = (&cluster[0], &cluster[1]);
    let put = format!("artifact put a {}", write(&directory, "content", noise(LARGE)));

    strict.run(&put).exits(3).says("sign it with --sign");
    strict.run(&format!("{put} --sign {other_key}")).exits(3).says("no key in");
    lax.run(&put).exits(0);
    lax.run("artifact status a --wait").exits(1).says("n1 refused it: it is not signed");
    strict.run("artifact get a").exits(1).says("refused version 1");

    lax.run(&format!("{put} --sign {key}")).exits(0);
    lax.run("artifact status a --wait").exits(0);
    assert!(strict.artifact("a") == noise(LARGE));

    strict.run("artifact remove a").exits(3).says("sign it with --sign");
    strict.run(&format!("artifact remove a --sign {key}")).exits(0);
    lax.wait_for("the removal", |status| status.artifacts.is_empty());
}

#[test]
fn the_hook_is_retried_until_it_succeeds_and_is_told_of_removals() {
    let (mut cluster, directory) = (Cluster::on_loopback(1), TempDir::new().unwrap());
    let script = r#"test -e allowed || exit 7
        echo "$REDY_ARTIFACT_EVENT $REDY_ARTIFACT_NAME $REDY_ARTIFACT_VERSION" \
            "$REDY_ARTIFACT_HASH $(cat "${REDY_ARTIFACT_PATH:-/dev/null}")" >> runs"#;
    cluster.set("artifacts.on_update", hook(&directory, script)).start();
    let node = &cluster[0];
    let complains =
        |status: &redy::Status| status.warnings.iter().any(|it| it.contains("status: 7"));

    node.put_artifact("a", b"hello");
    node.wait_for("a warning", complains);
    write(&directory, "allowed", "");
    node.wait_for("the warning to go", |status| !complains(status));
    node.run("artifact remove a").exits(0);
    let runs = format!("updated a 1 {} hello\nremoved a 2  \n", blake3::hash(b"hello"));
    await_file(directory.path().join("runs"), &runs);
}

#[test]
fn the_hook_runs_again_after_a_crash_only_if_it_had_not_finished() {
    let (mut cluster, directory) = (Cluster::on_loopback(1), TempDir::new().unwrap());
    let script = r#"echo "$REDY_ARTIFACT_NAME" >> runs
        while test -e hold && kill -0 $PPID; do sleep 0.05; done"#;
    cluster.set("artifacts.on_update", hook(&directory, script)).start();
    let (runs, hold) = (directory.path().join("runs"), directory.path().join("hold"));

    cluster[0].put_artifact("finished", b"1");
    await_file(runs.clone(), "finished\n");
    wait_until("it to end", || cluster[0].daemon_log().contains("on_update succeeded"));
    fs::write(&hold, "").unwrap();
    cluster[0].put_artifact("unfinished", b"2");
    await_file(runs.clone(), "finished\nunfinished\n");

    cluster[0].kill();
    fs::remove_file(hold).unwrap();
    cluster[0].start();
    await_file(runs, "finished\nunfinished\nunfinished\n");
}
