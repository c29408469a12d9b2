//! A scenario's checks as JUnit XML.

use intertr::internal::cli::terminal::printable;

/// The outcome of one check in a scenario, as a test case of the JUnit report.
pub struct Check {
    pub name: String,
    pub seconds: f64,
    /// With none it has passed.
    pub faults: Vec<String>,
}

fn escaped(text: &str) -> String {
    quick_xml::escape::escape(printable(text)).replace(['\u{FFFE}', '\u{FFFF}'], "\u{FFFD}")
}

pub fn report(suites: &[(String, Vec<Check>)]) -> String {
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n");
    for (title, checks) in suites {
        let title = escaped(title);
        let failures = checks.iter().filter(|check| !check.faults.is_empty()).count();
        xml += &format!("  <testsuite name=\"{title}\" tests=\"{}\" failures=\"{failures}\">\n", checks.len());
        for Check { name, seconds, faults } in checks {
            let failure =
                (!faults.is_empty()).then(|| format!("<failure message=\"{}\"/>", escaped(&faults.join("; "))));
            let name = escaped(name);
            let failure = failure.unwrap_or_default();
            xml += &format!(
                "    <testcase classname=\"{title}\" name=\"{name}\" time=\"{seconds:.3}\">{failure}</testcase>\n"
            );
        }
        xml += "  </testsuite>\n";
    }
    xml + "</testsuites>\n"
}
