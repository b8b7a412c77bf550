use std::collections::BTreeSet;

use super::*;

/// Everything that the file `f` may hold after `prepare` and a power cut.
fn outcomes(prepare: impl Fn(&SimDisk)) -> BTreeSet<Option<Vec<u8>>> {
    let outcome = |seed| {
        let disk = SimDisk::new(seed);
        prepare(&disk);
        disk.power_cut(&mut Rng::seed_from_u64(seed));
        disk.read("f").unwrap()
    };
    (0..200).map(outcome).collect()
}

fn empty_file(disk: &SimDisk) -> SimFile {
    disk.replace("f", b"").unwrap();
    disk.open("f").unwrap()
}

#[test]
fn a_replacement_is_atomic_wherever_it_stops() {
    let mut seen = BTreeSet::new();
    for operations in 0..=5 {
        seen.extend(outcomes(|disk| {
            disk.replace("f", b"old").unwrap();
            disk.stop_after(operations);
            assert_eq!(disk.replace("f", b"new").is_err(), disk.has_stopped());
        }));
    }
    assert_eq!(seen, [Some(b"old".to_vec()), Some(b"new".to_vec())].into());
}

#[test]
fn an_unsynced_write_is_kept_dropped_zeroed_or_torn() {
    let seen = outcomes(|disk| empty_file(disk).write_at(0, &[1; 1024]).unwrap());
    for outcome in [vec![1; 1024], vec![], vec![0; 1024], [[0; 512], [1; 512]].concat()] {
        assert!(seen.contains(&Some(outcome)));
    }
}

#[test]
fn a_name_is_durable_only_with_its_directory() {
    let seen = outcomes(|disk| disk.create("f").unwrap().sync().unwrap());
    assert_eq!(seen, [None, Some(vec![])].into());
}

#[test]
fn a_second_sync_does_not_make_up_for_a_failed_one() {
    let seen = outcomes(|disk| {
        let file = empty_file(disk);
        file.write_at(0, b"x").unwrap();
        disk.set_faults(Faults { syncs: 1.0, ..Faults::default() });
        file.sync().unwrap_err();
        disk.set_faults(Faults::default());
        file.sync().unwrap();
        disk.kill();
        assert_eq!(disk.read("f").unwrap().unwrap(), b"x");
    });
    assert_eq!(seen, [Some(vec![0]), Some(b"x".to_vec())].into());
}

#[test]
fn a_full_disk_takes_what_fits() {
    let disk = SimDisk::new(0);
    disk.set_faults(Faults { capacity: Some(3), ..Faults::default() });
    let file = empty_file(&disk);
    assert_eq!(file.write_at(0, b"abcde").unwrap_err().kind(), ErrorKind::StorageFull);
    file.write_at(0, b"x").unwrap();
    assert_eq!(disk.read("f").unwrap().unwrap(), b"xbc");
}
