//! A real daemon's answers against its OpenAPI document, and `redy ui`.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead as _, BufReader, Read as _, Write as _};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;

use serde_json::Value;

use crate::support::{COOLING, Cluster, Node, PATIENCE, Process, Recorder, redy};
use crate::{AIR, ring_of, shed};

/// The first `lines` lines of the body, or all if there are fewer.
fn call(node: &Node, method: &str, route: &str, body: &str, lines: usize) -> Vec<Value> {
    let mut stream = UnixStream::connect(node.socket()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let length = body.len();
    write!(stream, "{method} {route} HTTP/1.0\r\nContent-Length: {length}\r\n\r\n{body}").unwrap();
    let response = BufReader::new(stream).lines().map(Result::unwrap);
    let body = response.skip_while(|line| !line.is_empty()).skip(1).take(lines);
    body.map(|line| serde_json::from_str(&line).unwrap()).collect()
}

struct Contract {
    document: Value,
    /// The named schemas that some value has matched.
    met: BTreeSet<String>,
}

impl Contract {
    /// Stricter than JSON Schema, in that every field must be described.
    fn allows(&mut self, schema: &Value, value: &Value) -> bool {
        if let Some(name) = schema["$ref"].as_str() {
            let allows = self.allows(&self.document.pointer(&name[1..]).unwrap().clone(), value);
            self.met.extend(name.rsplit('/').next().filter(|_| allows).map(str::to_owned));
            return allows;
        }
        if let Some(choices) = schema["oneOf"].as_array() {
            return choices.iter().filter(|choice| self.allows(choice, value)).count() == 1;
        }
        let is_one_of = |key: &str, wanted: &Value| match &schema[key] {
            Value::Array(choices) => choices.contains(wanted),
            only => only.is_null() || only == wanted,
        };
        let kind = match value {
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "number",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
            Value::Array(_) => "array",
            Value::Object(_) => "object",
        };
        let mut required = schema["required"].as_array().into_iter().flatten();
        is_one_of("type", &kind.into())
            && is_one_of("enum", value)
            && required.all(|field| value.get(field.as_str().unwrap()).is_some())
            && value.as_array().into_iter().flatten().all(|it| self.allows(&schema["items"], it))
            && value.as_object().into_iter().flatten().all(|(field, value)| {
                schema["properties"].get(field).is_some_and(|schema| self.allows(schema, value))
            })
    }
}

#[test]
fn real_answers_have_the_shapes_that_openapi_gives() {
    let fan = Recorder::new();
    let mut cluster = shed(2, 1, &(AIR.to_owned() + &fan.unit("fan")), COOLING);
    cluster[0].put_artifact("firmware", b"one");
    cluster[0].feed("publish binary", [0xff]).finish().exits(0);
    cluster[0].subsystem("the rules", |it| !it.rules.is_empty());
    let document = serde_json::from_str(include_str!("../../src/front/http/openapi.json")).unwrap();
    let mut contract = Contract { document, met: BTreeSet::new() };
    let mut check = |node: &Node, method: &str, path: &str, query: &str, lines: usize| {
        let route = path.replace("{name}", "firmware").replace("{unit}", "air") + query;
        let responses = &contract.document["paths"][path][method.to_lowercase()]["responses"];
        let content = responses["200"]["content"].as_object().unwrap();
        let schema = content.values().find_map(|it| it.get("schema")).unwrap().clone();
        let body = if matches!(method, "PUT" | "POST") && path != "/v1/doctor" { "31" } else { "" };
        let values = call(node, method, &route, body, lines);
        assert_eq!(values.len(), lines, "{route}");
        values.iter().for_each(|it| assert!(contract.allows(&schema, it), "{route}: {it}"));
    };

    for (method, path, query, lines) in [
        ("POST", "/v1/detect/{unit}", "", 1),
        ("POST", "/v1/publish", "?topic=a&qos=k:5&id=x", 1),
        ("POST", "/v1/publish", "?topic=a&id=x", 1),
        ("POST", "/v1/publish/stream", "?topic=a&queue=true", 1),
        ("GET", "/v1/subscribe", "?from=start", 4),
        // A cursor of another ring.
        ("GET", "/v1/subscribe", "?after=1.1.1.1", 1),
        ("GET", "/v1/status", "", 1),
        ("GET", "/v1/subsystems", "", 1),
        ("POST", "/v1/doctor", "", 1),
        ("GET", "/v1/artifacts", "", 1),
        ("GET", "/v1/next-version/{name}", "", 1),
        ("PUT", "/v1/artifacts/{name}", "", 1),
        ("GET", "/v1/rollouts/{name}", "", 1),
        ("DELETE", "/v1/artifacts/{name}", "", 1),
    ] {
        check(&cluster[0], method, path, query, lines);
    }
    check(&cluster[1], "GET", "/v1/status", "", 1);
    cluster[1].kill();
    crate::await_no_quorum(&cluster[0]);
    check(&cluster[0], "POST", "/v1/publish/stream", "?topic=a&timeout=10ms", 1);

    let schemas = contract.document["components"]["schemas"].as_object().unwrap();
    assert_eq!(contract.met, schemas.keys().cloned().collect());
}

/// Makes a request at an address that `redy ui` has printed, and returns the whole response.
fn fetch(printed: &str, request: &str, with_token: bool) -> String {
    let (address, token) = printed.strip_prefix("http://").unwrap().split_once("/#token=").unwrap();
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let token = if with_token { token } else { "" };
    write!(stream, "{request} HTTP/1.0\r\nAuthorization: Bearer {token}\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn with_only_a_socket_ui_serves_the_page_itself_for_reading() {
    let mut cluster = ring_of(1);
    let mut ui = Process::spawn(&mut cluster[0].command("ui"));
    let printed = ui.next_line();
    assert!(printed.starts_with("http://127.0.0.1:"), "{printed}");
    for (request, with_token, expected) in [
        ("GET /", false, "<title>redy</title>"),
        ("GET /v1/status", false, "401 Unauthorized"),
        ("GET /v1/status", true, r#""name":"n0""#),
        ("GET /v1/subscribe?filter=a%23", true, "invalid_filter"),
        ("POST /v1/ring/leave", true, "405 Method Not Allowed"),
    ] {
        let response = fetch(&printed, request, with_token);
        assert!(response.contains(expected), "{request}: {response}");
    }
    cluster[0].stop();
    assert!(fetch(&printed, "GET /v1/status", true).contains("502 Bad Gateway"));
    cluster[0].run("ui").exits(1).says("cannot reach the daemon");
}

#[test]
fn on_tcp_the_daemon_serves_the_page_and_drops_an_idle_connection() {
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut cluster = Cluster::on_loopback(1);
    let [config, token] = ["toml", "token"].map(|it| cluster[0].data_dir().with_extension(it));
    fs::write(&token, "sesame\n").unwrap();
    cluster.set("api.listen", address.to_string());
    cluster.set("api.token_file", token.to_str().unwrap()).start();
    let mut idle = TcpStream::connect(address).unwrap();

    let ui = Process::spawn(redy().args(["ui", "--config"]).arg(config)).finish().exits(0);
    assert_eq!(ui.text(), format!("http://{address}/#token=sesame\n"));
    assert!(fetch(ui.text().trim(), "GET /page.js", false).contains("200 OK"));
    assert!(fetch(ui.text().trim(), "GET /v1/status", true).contains("200 OK"));

    idle.set_read_timeout(Some(PATIENCE)).unwrap();
    idle.read_to_end(&mut Vec::new()).expect("the daemon closes it");
}
