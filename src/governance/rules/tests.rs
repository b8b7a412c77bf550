use proptest::prelude::*;
use serde_json::json;

use super::expression::Expression;
use super::*;

fn test(expression: &str) -> Result<bool, String> {
    let mut values = Values::default();
    for (name, value) in [
        ("air", json!(31.5)),
        ("count", json!(7)),
        ("door", json!("open")),
        ("plug", json!({"on": true, "watts": [1, 2.5]})),
        ("remote.boiler-room.too hot", json!(true)),
        ("remote.shed.frost", json!(false)),
    ] {
        values.set(name, Some(value.try_into().unwrap()));
    }
    Expression::parse(expression)
        .map_err(|it| format!("{}: {}", it.column, it.problem))?
        .test(&values)
}

#[test]
fn conditions_mean_what_they_seem_to() {
    for expression in [
        "air > 30 && count < 7.5 && count == 7.0 && air != 31",
        "air - 2 > 29 && count * 1.5 == 10.5 && count / 2 == 3.5 && count % 2 == 1 && -air < 0",
        "door == 'open' && door + '!' == 'open!' && door.startsWith('op') && door in ['open', 'ajar']",
        "plug.on && plug.watts[count - 6] == 2.5 && has(plug.on) && !has(plug.off)",
        "plug.watts.exists(w, w + 1 > 3) && plug.watts.all(w, w < air) && plug.watts.exists_one(w, w > 2)",
        "double('21.5') > 21 && type(door) == string && size(door) == 4",
        "remote['boiler-room']['too hot'] && !remote.shed.frost",
        "unseen > 1 || air > 1",
        "9223372036854775807 + count > 0",
    ] {
        assert_eq!(test(expression), Ok(true), "{expression}");
    }
}

#[test]
fn a_condition_that_cannot_be_evaluated_says_why() {
    for (expression, cause) in [
        ("door > 30", "overload"),
        ("air", "not true or false"),
        ("count / 0 > 1", "finite"),
        ("door * 2 > 1", "needs numbers"),
        ("plug.watts[9] > 1", "out of bounds"),
        ("air >", "6: "),
        ("air = 30", "compare with =="),
        ("air > 30,5", "with a point"),
        ("air > 1 AND air < 9", "write && for and"),
        ("door == “open”", "curly quotes"),
        (&"(".repeat(1000), "nested over 32 deep"),
        (&"[".repeat(1000), "nested over 32 deep"),
        ("air > 1 && door.matches('o')", "no function matches"),
        ("plug.watts.exists(a, plug.watts.exists(b, a > b))", "within another"),
        ("plug.watts.map(a, a).size() > 1", "not available"),
        ("remote.shed", "in full"),
        (&("1 + ".repeat(250) + "1 > 0"), "nested over 32 deep"),
        (&"true || ".repeat(200), "over 1024 bytes"),
    ] {
        let error = test(expression).unwrap_err();
        assert!(error.contains(cause), "{expression}: {error}");
    }
}

#[test]
fn a_flaw_names_the_line_the_rule_and_the_fix() {
    let units = Units { detections: ["air".to_owned()].into(), actions: ["fan".to_owned()].into() };
    let sound = "[[rule]]\nname = 'a'\nwhen = 'air > 1'\naction = 'fan'\nvalue = 1\n";
    assert_eq!(Rules::parse(sound, Some(&units)).unwrap().list.len(), 1);
    for (old, new, expected) in [
        ("air > 1", "air > > 1", r#"line 8, rule "b": `when`: column 7: "#),
        (
            "air > 1",
            "1 < aer",
            r#"line 8, rule "b": `when`: column 5: this node has no detection unit `aer`"#,
        ),
        ("'fan'", "'van'", r#"line 9, rule "b": `action`: this node has no action unit `van`"#),
        (
            "value",
            "valve",
            r#"line 10, rule "b": `valve`: rules have no such key; the nearest is `value`"#,
        ),
        ("value = 1", "", r#"line 6, rule "b": `value`: it is missing"#),
        ("action = 'fan'", "", r#"line 6, rule "b": `action`: it is missing"#),
        ("value = 1", "value = nan", r#"line 10, rule "b": `value`: JSON has no such value"#),
        ("value = 1", "value = 1\nhold = 10", r#"line 11, rule "b": `hold`: this is text"#),
        (
            "value = 1",
            "value = 1\noffline = 'go'",
            r#"line 11, rule "b": `offline`: "go" is not allowed"#,
        ),
        ("value = 1", "value = on", r#"line 10, rule "b": this is not TOML"#),
        ("'b'", "'a'", r#"line 7, rule "a": `name`: an earlier rule has this name"#),
        ("'b'", "'b/#'", r#"line 7, rule "b/#": `name`: give the rule a name"#),
        ("[[rule]]", "[[rules]]", "line 6: unknown field `rules`"),
    ] {
        let text = sound.to_owned() + &sound.replace("'a'", "'b'").replace(old, new);
        let flaw = Rules::parse(&text, Some(&units)).unwrap_err().to_string();
        assert!(flaw.starts_with(expected), "{flaw}");
    }
}

#[test]
fn rules_are_taken_up_to_each_limit_and_refused_past_it() {
    fn rule(name: usize, when: &str) -> String {
        format!("[[rule]]\nname = '{name}'\nwhen = '{when}'\nforward = true\n")
    }
    let size = |bytes| "#".repeat(bytes);
    let count = |rules| (0..rules).map(|name| rule(name, "a")).collect();
    let length = |bytes| rule(0, &format!("{:1$}", "a", bytes));
    let depth = |levels| rule(0, &format!("a{}", ".a".repeat(levels)));
    let inputs = |count| {
        rule(0, &format!("true in [{}]", String::from_iter((0..count).map(|n| format!("a{n},")))))
    };
    for (text, limit, refusal) in [
        (size as fn(usize) -> String, 256 << 10, "the rules take over 262144 bytes"),
        (count, 2000, "there are over 2000 rules"),
        (length, 1024, "it is over 1024 bytes long"),
        (depth, 32, "it is nested over 32 deep"),
        (inputs, 32, "it has over 32 inputs"),
    ] {
        Rules::parse(&text(limit), None).unwrap();
        let flaw = Rules::parse(&text(limit + 1), None).unwrap_err().to_string();
        assert!(flaw.contains(refusal), "{flaw}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, ..ProptestConfig::default() })]

    #[test]
    fn no_expression_panics(tokens in prop::collection::vec(prop::sample::select(TOKENS), 0..9)) {
        if let Err(error) = test(&tokens.concat()) {
            prop_assert!(!error.is_empty());
        }
    }
}

const TOKENS: &[&str] = &[
    "air",
    "door",
    "plug",
    "count",
    "remote",
    ".watts",
    ".on",
    ".exists(x, ",
    ".size()",
    "has(",
    "int(",
    "string(",
    "x",
    "(",
    ")",
    "[",
    "]",
    "{",
    "}",
    ":",
    "?",
    ",",
    ".",
    "-",
    "!",
    "+",
    "/",
    "%",
    " in ",
    "<",
    "==",
    "&&",
    "0",
    "1u",
    "1e999",
    "0x",
    "-9223372036854775808",
    "'é'",
    "'\\u",
    "b'\\xff'",
    "r'",
    "\"",
    "é",
    "\n",
    "null",
    "`",
    "//",
    "\\",
];
