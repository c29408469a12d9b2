//! A database's rows.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| intertr_fuzz::stored(bytes));
