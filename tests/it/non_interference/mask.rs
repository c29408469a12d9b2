//! Blanks what differs between any two nodes: entry, update and case numbers, times, tokens, ports and free disk space.

use std::{collections::BTreeSet, sync::LazyLock};

use regex::{Captures, Regex};

/// Each pattern, and what stands in its place.
const MASKS: [(&str, &str); 13] = [
    // Numbers. The `next` of a list of submissions is an entry's.
    (r#"("(?:entry|update|number|case|next)": ?)\d+"#, "${1}#"),
    (r"(LEI update |/lei-updates/)\d+", "${1}#"),
    (r"(_answer_\w{20}_[\d-]{10}_)\d+", "${1}#"),
    (r"(_lei-update-[a-z]+_\w{20}_[\d-]{10}_)\d+", "${1}#"),
    // Times. The clock runs on from 12:00 or from 06:00, and an answer is due in an hour.
    (r"(T(?:06|07|12|13)):\d\d:\d\d(?:\.\d+)?Z", "${1}:#Z"),
    (r"( (?:06|07|12|13)):\d\d(?::\d\d)? UTC", "${1}:# UTC"),
    (r"(?m)^(intertr_\w+_seconds\S*) \S+$", "${1} #"),
    (r"\d+ h \d\d min (left|OVERDUE)", "# ${1}"),
    // The token in a form, and the port.
    (r"intertr_[0-9a-f]{64}", "#"),
    (r"(https://[\w.]+:)\d+", "${1}#"),
    // Both nodes share their disk with whatever else runs here.
    (r#"("free_disk_bytes":)\d+"#, "${1}#"),
    (r"(?m)^(intertr_free_disk_bytes) \d+$", "${1} #"),
    (r"[\d.]+ \w+( of disk is free)", "#${1}"),
];

static PATTERNS: LazyLock<Vec<Regex>> = LazyLock::new(|| MASKS.iter().map(|(pattern, _)| regex(pattern)).collect());
/// A file in the API's list or in the console's, with its name as the first or the second group.
static LISTED_FILE: LazyLock<Regex> = LazyLock::new(|| {
    regex(
        r#"\{[^{}]*"name":"([^"]+)"[^{}]*\}|(?s)<a href="/console/files/[^"]+" download><code>([^<]+)</code>.*?</tr>"#,
    )
});
static SIZE_OR_DIGEST: LazyLock<Regex> =
    LazyLock::new(|| regex(r#"("bytes":|"digest":|data-label="Size"[^>]*>)[^,}<]+"#));

/// With ASCII classes, which a debug build matches much faster.
pub fn regex(pattern: &str) -> Regex {
    Regex::new(&pattern.replace(r"\w", "[0-9A-Za-z_]").replace(r"\d", "[0-9]")).unwrap()
}

pub fn masked(text: &str) -> String {
    let mut text = text.to_owned();
    for (pattern, (_, replacement)) in PATTERNS.iter().zip(MASKS) {
        text = pattern.replace_all(&text, replacement).into_owned();
    }
    text
}

/// Blanks the size and the digest of these files, wherever a list gives them.
pub fn without_sizes(text: &str, names: &BTreeSet<String>) -> String {
    let blank = |file: &Captures| {
        let name = file.get(1).or(file.get(2)).unwrap().as_str();
        if names.contains(name) {
            SIZE_OR_DIGEST.replace_all(&file[0], "${1}#").into_owned()
        } else {
            file[0].to_owned()
        }
    };
    LISTED_FILE.replace_all(text, blank).into_owned()
}

#[test]
fn a_mask_keeps_counts_amounts_and_the_times_in_reports() {
    let kept = r#"{"confirmed":3,"to_change":2,"2.55":"1200","2.42":"2026-12-14T10:00:00Z","bytes":812}"#;
    assert_eq!(masked(kept), kept);
    assert_eq!(masked(r#"{"entry":41,"at":"2026-12-15T12:00:03.25Z"}"#), r#"{"entry":#,"at":"2026-12-15T12:#Z"}"#);
    let files = r#"[{"name":"a","bytes":1,"digest":"0f"},{"name":"b","bytes":2,"digest":"1e"}]"#;
    assert_eq!(
        without_sizes(files, &["a".to_owned()].into()),
        r#"[{"name":"a","bytes":#,"digest":#},{"name":"b","bytes":2,"digest":"1e"}]"#
    );
}
