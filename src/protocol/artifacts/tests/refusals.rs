//! What a node will not put, and will not take.

use minisign::KeyPair;

use super::fleet::{Fleet, LAN};
use super::{SECOND, bytes, name};
use crate::protocol::artifacts::policy::{InvalidKey, TrustedKey};
use crate::protocol::artifacts::*;

fn sign(keys: &KeyPair, statement: &str) -> Option<String> {
    Some(minisign::sign(None, &keys.sk, statement.as_bytes(), None, None).unwrap().into_string())
}

/// Eight nodes, of which the last four have a stricter policy.
fn half_strict(tighten: impl Fn(&mut Policy)) -> Fleet {
    let mut fleet = Fleet::new(1, 8, LAN);
    for index in 4..8 {
        tighten(&mut fleet.nodes[index].settings.policy);
        fleet.restart(index);
    }
    fleet.run(SECOND);
    fleet
}

fn half_trusting() -> (Fleet, KeyPair) {
    let keys = KeyPair::generate_unencrypted_keypair().unwrap();
    (half_strict(|policy| policy.trusted_keys = vec![keys.pk.to_base64().parse().unwrap()]), keys)
}

/// The strict nodes warn of this refusal, and the link goes quiet all the same.
#[track_caller]
fn assert_refused(fleet: &mut Fleet, version: u64, refusal: Refusal) {
    fleet.run(20 * SECOND);
    let frames = fleet.frames;
    fleet.run(600 * SECOND);
    assert!(fleet.frames - frames < 100, "{} frames", fleet.frames - frames);
    for node in &fleet.nodes[4..] {
        assert_eq!(node.warnings(), [Warning::Refused { name: name("a"), version, refusal }]);
    }
}

#[test]
fn a_put_waits_for_the_comparison_with_peers() {
    let mut fleet = Fleet::new(1, 3, LAN);
    fleet.nodes[2].side = 1;
    fleet.put(0, "a", b"first");
    fleet.restart(2);
    fleet.run(SECOND);
    assert_eq!(fleet.nodes[2].artifacts.next_version(&name("a")), Err(PutError::NotReady));
    fleet.nodes[2].side = 0;
    fleet.run_until(SECOND / 2, |node| node.artifacts.is_ready());
    assert_eq!(fleet.put(2, "a", b"second"), 2);
    let late = fleet.nodes[2].artifacts.commit(name("a"), 2, None, None);
    assert_eq!(late, Err(PutError::WrongVersion { given: 2, next: 3 }));

    assert_eq!(Fleet::new(1, 1, LAN).put(0, "a", b"alone"), 1);
}

#[test]
fn an_artifact_over_the_limit_is_refused() {
    let mut fleet = half_strict(|policy| policy.max_size = 100);
    let refusal = Refusal::TooLarge { size: 101, limit: 100 };
    assert_eq!(fleet.commit(4, "a", Some(&bytes(1, 101)), |_| None), Err(refusal.into()));
    fleet.put(0, "a", &bytes(1, 101));
    assert_refused(&mut fleet, 1, refusal);

    assert_eq!(fleet.put(4, "a", &bytes(1, 100)), 2);
    fleet.converge(1.0, "a", &bytes(1, 100));
    assert_eq!(fleet.nodes[5].warnings(), []);
}

#[test]
fn a_signature_covers_cluster_name_version_and_content() {
    let (mut fleet, keys) = half_trusting();
    for (from, to) in [
        ("test", "other"),
        ("name: a", "name: b"),
        ("version: 1", "version: 2"),
        ("blake3: ", "blake3: 0"),
    ] {
        let result =
            fleet.commit(4, "a", Some(b"x"), |statement| sign(&keys, &statement.replace(from, to)));
        assert_eq!(result, Err(Refusal::BadSignature.into()), "{from}");
    }
    for (signature, error) in [
        (None, Refusal::Unsigned.into()),
        (Some("junk".into()), Refusal::BadSignature.into()),
        (Some("x".repeat(2000)), PutError::SignatureTooLong),
    ] {
        assert_eq!(fleet.commit(4, "a", Some(b"x"), |_| signature.clone()), Err(error));
    }
    assert_eq!(fleet.commit(4, "a", Some(b"x"), |statement| sign(&keys, &statement)), Ok(1));
    fleet.converge(1.0, "a", b"x");
    assert_eq!(fleet.commit(4, "a", None, |statement| sign(&keys, &statement)), Ok(2));
    fleet.run_until(SECOND, |node| {
        node.events.iter().any(|event| matches!(event, Event::Removed(_)))
    });
}

#[test]
fn what_no_trusted_key_signed_displaces_nothing() {
    let (mut fleet, keys) = half_trusting();
    fleet.commit(0, "a", Some(b"good"), |statement| sign(&keys, &statement)).unwrap();
    fleet.converge(1.0, "a", b"good");
    fleet.commit(0, "a", None, |_| None).unwrap();
    assert_refused(&mut fleet, 2, Refusal::Unsigned);
    let other = KeyPair::generate_unencrypted_keypair().unwrap();
    fleet.commit(0, "a", Some(b"bad"), |statement| sign(&other, &statement)).unwrap();
    assert_refused(&mut fleet, 3, Refusal::BadSignature);
    assert_eq!(fleet.nodes[7].read("a").unwrap(), b"good");

    assert_eq!(fleet.commit(4, "a", Some(b"better"), |statement| sign(&keys, &statement)), Ok(2));
    fleet.run(SECOND);
    assert_eq!(fleet.nodes[7].read("a").unwrap(), b"better");
}

#[test]
fn the_number_of_artifacts_is_limited() {
    let mut fleet = Fleet::new(1, 1, LAN);
    for index in 0..MAX_ARTIFACTS {
        fleet.commit(0, &index.to_string(), None, |_| None).unwrap();
        fleet.run(SECOND / 100);
    }
    assert_eq!(fleet.commit(0, "more", Some(b"x"), |_| None), Err(Refusal::TooMany.into()));
    assert_eq!(fleet.put(0, "7", b"x"), 2);
}

#[test]
fn the_signed_statement_never_changes() {
    let content = Content { hash: blake3::hash(b""), size: 0 };
    assert_eq!(
        statement("redy", &name("a/b"), 3, Some(content)),
        "redy artifact 1\nname: a/b\nversion: 3\n\
         blake3: af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262\nsize: 0\n\
         cluster: redy\n"
    );
    let removal = "redy artifact 1\nname: a\nversion: 4\nremoved\ncluster: redy\n";
    assert_eq!(statement("redy", &name("a"), 4, None), removal);
}

#[test]
fn a_key_and_a_signature_made_by_the_minisign_tool_are_accepted() {
    let key = "RWSC5cjUFFKd/jODXH+ndH27TZnF1oxXMMdCpWCa8jQKg81vaea7n3Ap".parse().unwrap();
    let signature = "\
        untrusted comment: redy\n\
        RUSC5cjUFFKd/vP1RJC7UJ5k8CH7I2QyrfrLz0fk8OG5K35PsDK5+oT+1wppjufNulYa2LYq+7CEjPyYPXu49wW7iQr872yV2Qk=\n\
        trusted comment: redy\n\
        2WyczoGk8NDKLNHZXk+/8R/w6SOSgfRlJGU6hYNOIGmY+XHjb0fQvKfGNhsG4lP1nYmkuluqBXr/apL2ruTeDQ==\n";
    let policy = Policy { cluster: "redy".into(), max_size: 0, trusted_keys: vec![key] };
    let signature = Some(signature.into());
    let removal = Manifest { name: name("a"), version: 4, content: None, signature };
    assert_eq!(policy.check(&removal), Ok(()));
    assert_eq!(policy.check(&Manifest { version: 5, ..removal }), Err(Refusal::BadSignature));
    assert_eq!("RW".parse::<TrustedKey>().err(), Some(InvalidKey));
}

#[test]
fn a_node_follows_eight_rollouts_at_a_time() {
    let mut fleet = Fleet::new(1, 1, LAN);
    for number in (0..8).chain([0]) {
        fleet.survey(0, &format!("a{number}"));
    }
    assert!(fleet.nodes[0].artifacts.survey(fleet.now, &name("ninth")).is_none());
    fleet.run(5 * SECOND);
    fleet.survey(0, "ninth");
}
