//! The name under which the reporting log records an operator's commands.

/// Returns the name and the uid of the user who runs this process.
pub(super) fn process_user() -> String {
    let name = ["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(|variable| std::env::var(variable).ok());
    let uid = format!("uid {}", rustix::process::getuid().as_raw());
    name.map_or(uid.clone(), |name| format!("{name} ({uid})"))
}
