//! Peers' messages and attachments.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| intertr_fuzz::from_peer(bytes));
