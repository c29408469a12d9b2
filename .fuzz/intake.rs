//! A file through intake, its answer, and a rebuild.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| intertr_fuzz::intake(bytes));
