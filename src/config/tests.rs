use std::collections::BTreeSet;
use std::fs;
use std::time::Duration;

use tempfile::TempDir;

use super::*;

const KEY: Key = [0xab; 32];
const MINISIGN_KEY: &str = "RWQf6LRCGA9i53mlYecO4IzT51TGPpvWucNSCh1CBM0QTaLn73Y7GFO3";

/// A directory with a key file and a token file, and the sources of one load.
pub(super) struct Site {
    directory: TempDir,
    variables: Vec<(String, String)>,
    flags: Overrides,
}

impl Site {
    pub(super) fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let site = Self { directory, variables: Vec::new(), flags: Overrides::default() };
        site.write("cluster.key", key_file_text(&KEY));
        site.write("api.token", "sesame\n");
        site.with("HOME", "/home/pi")
    }

    pub(super) fn with(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Sets a key by its variable, with commas between the items of a list.
    pub(super) fn with_setting(self, key: &str, value: &toml::Value) -> Self {
        let text = |value: &toml::Value| value.as_str().map_or(value.to_string(), str::to_owned);
        let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        let name = format!("REDY_{}", key.replace('.', "__").to_uppercase());
        self.with(&name, &Vec::from_iter(items.iter().map(text)).join(", "))
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub(super) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    fn layers(&self, file: impl AsRef<[u8]>) -> Result<Layers, Error> {
        let variables = self.variables.iter().map(|(name, value)| (name.into(), value.into()));
        let file = self.write("redy.toml", file);
        Layers::load(Some(&file), Environment(variables.collect()), &self.flags)
    }

    pub(super) fn load(&self, file: impl AsRef<[u8]>) -> Result<Config, Error> {
        Config::from_layers(self.layers(file)?)
    }

    /// Asserts that the error, without the temporary directory's path, starts with `expected`.
    #[track_caller]
    pub(super) fn refuses(&self, file: impl AsRef<[u8]>, expected: &str) {
        let error = self.load(file).unwrap_err().to_string();
        let error = error.replace(self.path("").to_str().unwrap(), "");
        assert!(error.starts_with(expected), "{error}");
    }
}

/// Sets every key, and none to its default.
fn everything() -> String {
    format!(
        r#"
        node = {{ name = "007", data_dir = "/data" }}
        ring = {{ role = "voter", voters = 7, expect = 3, fail_after = "1.5s", replace_after = "1h", forget_after = "7d" }}
        storage = {{ retain = "64MB", outbox = 4000001, check_every = "1d" }}
        cyclon = {{ view_size = 9, shuffle_length = 3, period = "2min" }}
        trickle = {{ interval_min = "1s", doublings = 4, redundancy = 2 }}
        api = {{ socket = "/run/a.sock", listen = "[::1]:80", token_file = "api.token" }}
        metrics = {{ listen = "" }}
        log = {{ level = "warn,redy::api=debug", format = "json" }}
        [artifacts]
        max_size = "1.5 GiB"
        trusted_keys = ["{MINISIGN_KEY}"]
        on_update = ["./flash", "--now"]
        [network]
        cluster = "Küche"
        interface = "2001:db8::/32"
        group = "ff15::1"
        port = 1
        unicast_port = 0
        ttl = 4
        mtu = 1232
        multicast = false
        seeds = ["pi-1.example:7474", "[2001:db8::7]:7474"]
        advertise = "gate.example:17474"
        key_file = "cluster.key"
        "#
    )
}

#[test]
fn the_examples_load() {
    let site = Site::new();
    let defaults = site.load(include_str!("../../config/defaults.toml")).unwrap();
    assert_eq!(defaults, site.load("").unwrap());
    assert_eq!(defaults.ring.expect, Some(1));
    assert_eq!(defaults.api.socket, Path::new("/home/pi/.local/state/redy/redy.sock"));

    let lan = site.load(include_str!("../../config/lan.toml")).unwrap();
    assert_eq!((lan.ring.expect, lan.secrets.keys), (Some(3), vec![KEY]));
    let unicast = site.load(include_str!("../../config/no-multicast.toml")).unwrap();
    assert_eq!((unicast.network.multicast, unicast.network.seeds.len()), (false, 3));
}

#[test]
fn someone_who_has_set_only_forget_after_keeps_a_silent_voter_for_that_long() {
    let minutes = |text| Site::new().load(text).unwrap().ring.replace_after.as_secs() / 60;
    assert_eq!(minutes(""), 5);
    assert_eq!(minutes("ring.forget_after = '2h'"), 120);
    assert_eq!(minutes("ring = { forget_after = '2h', replace_after = '10m' }"), 10);
}

#[test]
fn the_printed_settings_load_again_and_hold_no_secret() {
    let site = Site::new();
    for file in [String::new(), everything()] {
        let config = site.load(file).unwrap();
        let printed = toml::to_string(&config).unwrap();
        assert_eq!(site.load(&printed).unwrap(), config);
        let shown = format!("{printed}{config:?}");
        assert!(["abab", "171, 171", "sesame"].iter().all(|secret| !shown.contains(secret)));
    }
}

#[test]
fn every_key_is_documented_and_can_be_set_from_the_environment() {
    let mut site = Site::new();
    let expected = site.load(everything()).unwrap();
    let mut keys = BTreeSet::new();
    for (section, table) in toml::Table::try_from(&expected).unwrap() {
        for (key, value) in table.as_table().unwrap() {
            assert!(include_str!("../../config/defaults.toml").contains(&format!("{key} = ")));
            site = site.with_setting(&format!("{section}.{key}"), value);
            keys.insert(format!("{section}.{key}"));
        }
    }
    assert_eq!(keys, documented_keys(include_str!("../../docs/configuration.md")));
    assert_eq!(site.load("").unwrap(), expected);
    assert_eq!(expected.node.name, "007");
}

/// The keys in the first column of the tables that follow a `[section]`, on a page of the docs.
pub(super) fn documented_keys(page: &str) -> BTreeSet<String> {
    let (mut keys, mut section) = (BTreeSet::new(), None);
    for line in page.lines() {
        let cell = line.strip_prefix('|').and_then(|row| row.split('|').next());
        let mut quoted = cell.unwrap_or(line).split('`').skip(1).step_by(2).peekable();
        let heading = quoted.peek().and_then(|it| it.strip_prefix('[')?.strip_suffix(']'));
        match (cell, heading, section) {
            (_, Some(_), _) if line.starts_with(['#', '|']) => section = heading,
            (Some(_), _, Some(section)) => {
                keys.extend(quoted.map(|key| format!("{section}.{key}")))
            }
            _ if line.starts_with('#') => section = None,
            _ => {}
        }
    }
    keys
}

#[test]
fn a_list_in_a_variable_has_commas_or_is_written_as_in_the_file() {
    let site = |list| Site::new().with("REDY_ARTIFACTS__ON_UPDATE", list);
    let words = |list| site(list).load("").unwrap().artifacts.on_update;
    assert_eq!(words(" echo , [a] ,\r"), ["echo", "[a]"]);
    assert_eq!(words(r#"[ "echo", 'a, b' ]"#), ["echo", "a, b"]);
    assert!(words("[]").is_empty() && words("").is_empty());
    site(r#"["echo", a]"#).refuses(
        "",
        "the variable REDY_ARTIFACTS__ON_UPDATE: `artifacts.on_update`: this is a list",
    );
    let seeds =
        Site::new().with("REDY_NETWORK__SEEDS", "[::1]:1,[::1]:2").load("").unwrap().network.seeds;
    assert_eq!(seeds.len(), 2);
}

#[test]
fn flags_override_variables_and_variables_override_the_file() {
    let mut site = Site::new()
        .with("REDY_NODE__NAME", "variable")
        .with("REDY_RING__VOTERS", "9")
        .with("REDY_RING__EXPECT", "")
        .with("REDY_SOCKET", "/not/a/setting")
        .with("REDY_RING", "nor this");
    site.flags.name = Some("flag".to_owned());
    site.flags.seeds = vec!["flag.example:1".to_owned()];
    let Config { node, network, ring, .. } = site.load(everything()).unwrap();
    assert_eq!((&*node.name, ring.voters, ring.expect, network.ttl), ("flag", 9, None, 4));
    assert_eq!(network.seeds, [HostPort::Name("flag.example".to_owned(), 1)]);
}

#[test]
fn a_relative_path_starts_where_it_was_written() {
    let site = Site::new().with("REDY_NODE__DATA_DIR", "data").with("REDY_API__SOCKET", "~/s");
    let config = site.load(everything()).unwrap();
    assert_eq!(config.network.key_file, Some(site.path("cluster.key")));
    assert_eq!(config.artifacts.on_update, [site.path("flash").to_str().unwrap(), "--now"]);
    assert_eq!(config.node.data_dir, std::env::current_dir().unwrap().join("data"));
    assert_eq!(config.api.socket, Path::new("/home/pi/s"));
}

#[test]
fn a_wrong_setting_names_its_key_and_its_line() {
    let long = format!("\"/{}\"", "x".repeat(100));
    let site = Site::new();
    for (key, value, problem) in [
        ("node.name", &*long, "choose a name of 1 to 63"),
        ("node.name", r#""a\tb""#, "control character"),
        ("node.name", "1.10", "put the value in quotes"),
        ("node.data_dir", &long, "set `api.socket` to one of at most 107"),
        ("network.interface", r#""eth0""#, "a cluster key is required"),
        ("network.interface", r#""127.0.0.1/0""#, "a cluster key is required"),
        ("network.interface", r#""0.0.0.0""#, "does not pick one interface"),
        ("network.interface", r#""10.0.0.0/33""#, "does not pick one interface"),
        ("network.interface", r#""::1""#, "different IP versions"),
        ("network.group", r#""192.0.2.1""#, "not a multicast address"),
        ("network.port", "7474", "are both 7474"),
        ("network.mtu", "511", "from 512 to 65000"),
        ("network.multicast", r#""maybe""#, "true or false"),
        ("network.seeds", r#""localhost:1""#, "this is a list"),
        ("network.seeds", r#"["localhost"]"#, "not one host and its port"),
        ("network.seeds", r#"["127.1:7474"]"#, "not one host and its port"),
        ("network.seeds", r#"["192.0.2.1:7474"]"#, "nothing leaves the host"),
        ("ring.role", r#""leader""#, "auto, voter, listener"),
        ("ring.voters", "33", "from 1 to 32"),
        ("ring.voters", "[3]", "write one value"),
        ("ring.expect", "6", "allows only 5"),
        ("ring.fail_after", "300", "a number and a unit"),
        ("storage.retain", r#""4MB""#, "4MiB or more"),
        ("storage.retain", r#""1,5GB""#, "not a size"),
        ("cyclon.view_size", "7", "`shuffle_length` is 8"),
        ("artifacts.trusted_keys", r#"["minisign.pub"]"#, "not a minisign public key"),
        ("artifacts.on_update", r#"[""]"#, "the program is empty"),
        ("api.listen", r#""127.0.0.1:7475""#, "set `api.token_file`"),
        ("log.level", r#""inof""#, "not a level"),
    ] {
        let file = format!("# A comment\n[{} = {value}", key.replace('.', "]\n"));
        site.refuses(&file, &format!("redy.toml, line 3: `{key}`: "));
        let error = site.load(file).unwrap_err().to_string();
        assert!(error.contains(problem), "{error}");
    }
}

#[test]
fn a_wrong_variable_or_flag_is_named() {
    let mut site = Site::new().with("REDY_RING__EXPECT", "three");
    site.refuses("", "the variable REDY_RING__EXPECT: `ring.expect`: \"three\" is not allowed");
    site.flags.name = Some(String::new());
    site.refuses("", "the flag --name: `node.name`: ");
}

#[test]
fn an_unknown_key_names_the_nearest_real_one() {
    for (file, key, nearest) in [
        ("ring.expct = 3", "ring.expct", "ring.expect"),
        ("expect = 3", "expect", "ring.expect"),
        ("node.seeds = []", "node.seeds", "network.seeds"),
        ("Metrics.Listen = ''", "Metrics.Listen", "metrics.listen"),
        ("network = { interface = 'eth0', keyfile = 'k' }", "network.keyfile", "network.key_file"),
    ] {
        let error = format!("`{key}` is not a setting; the nearest is `{nearest}`");
        Site::new().refuses(file, &format!("redy.toml, line 1: {error}"));
    }
    Site::new().refuses("[ring]\n[rign]", "redy.toml, line 2: `rign` is not a setting");
    Site::new().refuses("'a[99999999999]' = 1", "redy.toml, line 1: \"a[99999999999]\" is not");
    Site::new().with("REDY_RING__VOTER", "3").refuses(
        "",
        "the variable REDY_RING__VOTER: `ring.voter` is not a setting; the nearest is \
         `REDY_RING__VOTERS`",
    );
}

#[test]
fn durations_and_sizes_have_their_usual_spellings() {
    for text in ["120s", "120 s", "2min", "2M", " 2 Minutes ", "1m 60s", "120000ms", "2\u{a0}min"] {
        assert_eq!(parse_duration(text), Ok(Duration::from_secs(120)), "{text}");
    }
    for text in ["64MB", "64 mb", "64M", "64000000", "0.064 GB", "62500KiB"] {
        assert_eq!(parse_size(text), Ok(64_000_000), "{text}");
    }
}

/// `text` as various editors save it.
pub fn encodings(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}  {}", text.trim_end().replace('\n', " \t\r\n"));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    vec![
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        text.replace('\n', "\r").into(),
        windows.into(),
    ]
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let site = Site::new();
    let expected = site.load(everything()).unwrap();
    let secrets = encodings(&key_file_text(&KEY)).into_iter().zip(encodings("sesame\n"));
    for (file, (keys, token)) in encodings(&everything()).into_iter().zip(secrets) {
        site.write("cluster.key", keys);
        site.write("api.token", token);
        assert_eq!(site.load(file).unwrap(), expected);
    }
}

#[test]
fn what_is_not_text_or_not_toml_is_refused_at_its_line() {
    let site = Site::new();
    site.refuses(b"[node]\r\nname = 'K\xfcche'", "redy.toml, line 2: this is not UTF-8");
    site.refuses(b"\xff\xfe\n\0\x00\xd8", "redy.toml, line 2: this is not UTF-8");
    site.refuses([0; 64], "redy.toml, line 1: this is not UTF-8");
    site.refuses("[node]\n\nname = “pi”", "redy.toml, line 3: this is not TOML");
    let fenced = site.load("```toml\n[node]\n```").unwrap_err().to_string();
    assert!(fenced.ends_with("remove the lines of backticks"), "{fenced}");
    site.refuses(vec![b'#'; 2 << 20], "redy.toml: a configuration file holds at most 1 MiB");
}

#[test]
fn a_key_file_keeps_its_order_and_refuses_anything_else() {
    let site = Site::new();
    site.write("cluster.key", format!("{} # new\n\n{}", "0F".repeat(32), key_file_text(&KEY)));
    assert_eq!(site.load(everything()).unwrap().secrets.keys, [[0x0f; 32], KEY]);
    for (content, error) in [
        ("# nothing\n".to_owned(), "cluster.key: the key file holds no key"),
        (format!("\n{}", "ab".repeat(31)), "cluster.key, line 2: a key is 64 hexadecimal digits"),
        (key_file_text(&KEY).repeat(9), "cluster.key, line 18: a key file holds at most 8"),
    ] {
        site.write("cluster.key", content);
        site.refuses(everything(), error);
    }
    site.refuses("network.key_file = 'lost.key'", "cannot read the key file lost.key: ");
}

#[test]
fn a_token_is_one_printable_line() {
    let site = Site::new();
    for content in [" \n", "one\ntwo", "two words", "naïve"] {
        site.write("api.token", content);
        site.refuses(everything(), "api.token");
    }
}

#[test]
fn a_client_finds_the_socket_without_the_key() {
    let site = Site::new();
    let home = site.path("state");
    let site = site.with("XDG_STATE_HOME", home.to_str().unwrap());
    let socket = |file: &str| locate::socket(&mut site.layers(file).unwrap()).unwrap();
    assert_eq!(socket("api.socket = 's'\nnetwork.key_file = 'lost.key'"), site.path("s"));
    assert_eq!(socket("node.data_dir = '/data'"), Path::new("/data/redy.sock"));
    assert_eq!(socket(""), Path::new("/run/redy/redy.sock"));

    fs::create_dir_all(home.join("redy")).unwrap();
    let own = site.write("state/redy/redy.sock", "");
    assert_eq!(socket(""), own);
}
