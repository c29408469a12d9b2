//! The XML reader, and all that is done with what it reads.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| intertr_fuzz::file(bytes));
