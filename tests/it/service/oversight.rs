//! Cases, confirmations and rates, as an operator and a regulator meet them.

use std::fs;

use crate::support::{
    BANK, FUND, Report,
    service::{eventually, federate, member, own_loopback},
};

#[test]
fn a_regulator_sees_what_is_absent_and_can_prove_what_was_confirmed() {
    let host = own_loopback();
    let mut members = [("north", 7400), ("south", 7401), ("west", 7402), ("watch --observer", 7403)]
        .map(|(name, port)| member(name, &format!("{host}:{port}")));
    let (key, office) = federate(&members);
    let [north, south, _, watch] = &mut members;
    [&mut *north, &mut *south].into_iter().for_each(|member| member.spawn());
    for (member, lei, sides) in [
        (&mut *north, BANK, vec![Report::swap(1), Report::swap(2)]),
        (&mut *south, FUND, vec![Report::swap(1).other_side()]),
    ] {
        eventually("its API", || member.status()["api"].is_string());
        member.url = member.status()["api"].as_str().unwrap().into();
        member.submit(&member.account(lei, "firm"), &Vec::from_iter(&sides));
    }
    [&*north, &*south, &*watch].iter().for_each(|member| drop(member.ok("clock north 2026-12-16T19:00:00Z")));
    for member in [&*north, &*south] {
        eventually("a confirmation", || member.run("confirmation list north").1.contains("agreed"));
    }
    for member in [&mut *north, &mut *south] {
        member.ok("clock north 2026-12-16T22:00:00Z");
        member.settle();
    }

    // The observer was away for all of that, and starts only the day after.
    watch.ok("clock north 2026-12-17T00:30:00Z");
    watch.start();
    let wanted = "2026-12-16,north,2,1,1,1,1,0,0.5,0.5\n2026-12-16,south,1,1,0,1,0,0,1,1\n";
    eventually("the rates", || watch.ok("rates north --from 2026-12-16 --format csv").ends_with(wanted));
    assert!(watch.ok("rates north").contains("50.0%"));
    let (status, list) = watch.run("confirmation list north --day 2026-12-16");
    assert!(
        status == 1
            && list.contains("north & south: 1 paired, 1 reconciled, agreed")
            && list.contains("south & west: ABSENT"),
        "{list}"
    );
    assert!(watch.run("discrepancies north").1.contains("north with west: unreachable since"));

    let exported = watch.ok("confirmation export north --day 2026-12-16 --of south");
    let verify = |text: &str, key: &str| {
        fs::write(office.path("exported"), text).unwrap();
        office.run(&format!("confirmation verify exported --roster registrar/roster.json --registrar {key}"))
    };
    assert_eq!(verify(&exported, &key).0, 0);
    for forged in
        [exported.replacen("\"paired\":1", "\"paired\":2", 1), exported.replace("paired\\\":1", "paired\\\":2")]
    {
        assert!(verify(&forged, &key).0 == 1 && verify(&forged, &key).1.contains("NOT PROVED"));
    }
    assert_eq!([verify(&exported, &"0".repeat(64)).0, verify("", &key).0], [2, 2]);

    let operator = north.account(BANK, "operator");
    let cases = north.get("/v1/discrepancies", &operator).json()["cases"].take();
    for case in cases.as_array().unwrap().iter().skip(1) {
        north.ok(&format!("discrepancies north {} --close phoned", case["number"]));
    }
    let close = |reason: &str| {
        north.post(
            &format!("/v1/discrepancies/{}/closure", cases[0]["number"]),
            &operator,
            &format!("{{\"reason\": {reason:?}}}"),
        )
    };
    assert_eq!([" ", "West has no clients yet", "again"].map(|reason| close(reason).status), [422, 200, 422]);
    assert!(north.ok("discrepancies north --all").contains("by account 2: West has no clients yet"));
    eventually("word of it", || !watch.run("discrepancies north").1.contains("north with west"));
    [&*north, &*watch].iter().for_each(|member| drop(member.ok("audit north")));
}
