//! The programs in `examples/`, over the Unix socket and over TCP.

use std::path::Path;
use std::{env, fs};

use crate::support::{Cluster, Lab, Process, messages};

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn each_example_publishes_subscribes_and_spreads_a_file() {
    let lab = Lab::new(2);
    let mut cluster = Cluster::in_lab(&lab);
    let token = cluster[0].data_dir().with_extension("token");
    fs::write(&token, "sesame\n").unwrap();
    cluster[0].set("api.listen", "0.0.0.0:7475").set("api.token_file", token.to_str().unwrap());
    cluster.start();

    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples");
    let built = env::current_exe().unwrap().with_file_name("../examples/client");
    let mut version = 0;
    for program in [sources.join("curl.sh"), sources.join("client.py"), built] {
        for over_tcp in [false, true] {
            let mut command = lab.command(1, program.to_str().unwrap());
            if over_tcp {
                command.env("REDY_URL", format!("http://{}:7475", lab.address(0)));
                command.env("REDY_TOKEN_FILE", &token);
            } else {
                command.env("REDY_SOCKET", cluster[0].socket());
            }
            let output = Process::spawn(&mut command).finish().exits(0);
            let log = cluster.common_log();
            let seq = messages(&log).last().and_then(|message| message.seq).unwrap();
            version += 1;
            let expected = format!(
                "published at {seq}\n{seq} door/front open\ngreeting is at version {version}\nhello\n"
            );
            assert_eq!(output.text(), expected, "{}", program.display());
        }
    }
    assert_eq!(cluster[1].artifact("greeting"), b"hello");
}
