//! The process's one tokio runtime, which serves sockets, timers and signals. No task on it touches a store.

use std::{io, sync::OnceLock};

use tokio::runtime::{Builder, Handle, Runtime};

static RUNTIME: OnceLock<Runtime> = OnceLock::new();

/// Starts the runtime if it is not running. It lasts as long as the process.
pub fn handle() -> io::Result<&'static Handle> {
    if let Some(runtime) = RUNTIME.get() {
        return Ok(runtime.handle());
    }
    let started = Builder::new_multi_thread().thread_name("io").enable_all().build()?;
    // If two threads get here at once, one of the two runtimes is dropped unused.
    Ok(RUNTIME.get_or_init(|| started).handle())
}
