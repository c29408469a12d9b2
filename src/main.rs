//! The `intertr` command.

/// Reports are many small allocations, freed on another thread, and the system's allocator took a fifth of a node's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    intertr::internal::cli::main()
}
