//! The messages that a release's nodes sent their peers. Each must still be read, and written with nothing lost.

use std::{collections::BTreeSet, fs};

use intertr::internal::federation::{
    Signed, Statement,
    wire::{Framed, Gossip, Request, Response},
};
use serde_json::Value;

use super::{entries, name_of, promises::assert_nothing_lost, releases};

/// Every kind of message of release 1, and every kind of statement that a response or gossip carries.
pub const KINDS: &str = "request-hello request-manifest request-lookups request-details request-tally request-results \
    request-confirmations request-file request-notices \
    response-hello response-confirmations response-notices response-not_ready response-refused response-ended \
    response-statement-manifest response-statement-lookups response-statement-details response-statement-tally \
    response-statement-results response-statement-file \
    gossip-statement-lookups gossip-statement-manifest gossip-confirmation gossip-bulletin gossip-notice";

/// A message's header and its attachment, by the framing in `docs/protocol.md`.
pub fn split(bytes: &[u8]) -> (Value, &[u8]) {
    let (length, rest) = bytes.split_first_chunk().unwrap();
    let (header, attachment) = rest.split_at(u32::from_be_bytes(*length) as usize);
    (serde_json::from_slice(header).unwrap(), attachment)
}

fn written_again<Message: Framed>(name: &str, bytes: &[u8]) -> Vec<u8> {
    Message::from_bytes(bytes).unwrap_or_else(|error| panic!("{name} cannot be read: {error}")).into_bytes()
}

/// A statement is JSON within a string, so it needs a reading and writing of its own.
fn assert_statements_are_kept(name: &str, value: &Value) {
    if value["signature"].is_string() {
        let signed: Signed = serde_json::from_value(value.clone()).unwrap();
        assert!(Statement::is_signed(&signed), "the signature in {name} no longer holds");
        let text = value["text"].as_str().unwrap();
        let statement: Statement = serde_json::from_str(text)
            .unwrap_or_else(|error| panic!("the statement in {name} cannot be read: {error}"));
        assert_nothing_lost(&serde_json::from_str(text).unwrap(), &serde_json::to_value(statement).unwrap(), name);
    } else if let Some(members) = value.as_object() {
        for member in members.values() {
            assert_statements_are_kept(name, member);
        }
    } else if let Some(items) = value.as_array() {
        for item in items {
            assert_statements_are_kept(name, item);
        }
    }
}

#[test]
fn every_kind_of_message_is_read_and_written_with_nothing_lost() {
    for release in releases() {
        let mut unseen = BTreeSet::from_iter(KINDS.split(' '));
        for file in entries(&release.join("messages")) {
            let (name, bytes) = (name_of(&file), fs::read(&file).unwrap());
            let written = match name.split('-').next().unwrap() {
                "request" => written_again::<Request>(name, &bytes),
                "response" => written_again::<Response>(name, &bytes),
                _ => written_again::<Gossip>(name, &bytes),
            };
            let ((header, attachment), (written_header, written_attachment)) = (split(&bytes), split(&written));
            assert_nothing_lost(&header, &written_header, name);
            assert_eq!(attachment, written_attachment, "{name}");
            assert_statements_are_kept(name, &header);
            unseen.remove(name.trim_end_matches(".bin"));
        }
        assert!(unseen.is_empty(), "{} lacks {unseen:?}", name_of(&release));
    }
}
