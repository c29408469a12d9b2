//! Folders that releases have written must open in every later one. `format-1.zip` is north's `log`, `views` and
//! `reference` after the federation of two in `docs/setup.md`, and then two rejected files, permits, an import of rates,
//! a merger, and a day on which south was down.

use std::{fs, io::Cursor};

use super::run;
use crate::support::{BANK, service::program_under_test};

const FORMAT_1: &[u8] = include_bytes!("../../fixtures/format-1.zip");
const SUCCESSOR: &str = "5299000J2N45DDNE4Y28";

#[test]
fn a_folder_of_format_1_opens_whole_with_its_databases_and_from_its_log_alone() {
    for keeps_views in [true, false] {
        let folder = tempfile::tempdir().unwrap();
        let north = folder.path().join("north");
        zip::ZipArchive::new(Cursor::new(FORMAT_1)).unwrap().extract(&north).unwrap();
        if !keeps_views {
            fs::remove_dir_all(north.join("views")).unwrap();
        }
        let shows = |line: &str, parts: &[&str]| {
            let ran = run(&program_under_test(), folder.path(), line);
            for part in parts {
                assert!(ran.out.contains(part), "{line}: {part}\n{}{}", ran.out, ran.errors);
            }
        };
        shows("audit north", &["holds to entry 46, with 11 signatures"]);
        shows(
            &format!("history north {BANK}SWAP000002"),
            &[
                "NEWT accepted, in bank.xml",
                "ours: 5000000  theirs: 500000",
                "NEWT rejected (Logical)",
                &format!("{SUCCESSOR}, was {BANK}"),
                "valuation RECO, stale",
            ],
        );
        shows("account list north", &[BANK]);
        shows("permit list north", &["grant", "withdrawn from 2026-12-16"]);
        shows("lei list north", &["applied to 2 derivatives as of 2026-12-16"]);
        shows("confirmation list north --day 2026-12-16", &["north & south: 2 paired, 1 reconciled, agreed"]);
        shows("discrepancies north", &["unreachable with south, since 2026-12-17"]);

        // It would warn if the rate of the dollar were lost.
        assert_eq!(run(&program_under_test(), folder.path(), "end-of-day north --day 2026-12-15").errors, "");
        let state = north.join(format!("drop/{BANK}/outbox/north_trade-state_{BANK}_2026-12-15_v2_p1.xml"));
        assert_eq!(fs::read_to_string(state).unwrap().matches("<Stat>").count(), 2);
    }
}
