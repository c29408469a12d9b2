//! The `intertr` command.

fn main() -> std::process::ExitCode {
    intertr::internal::cli::main()
}
