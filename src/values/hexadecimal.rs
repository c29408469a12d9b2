//! Keys, signatures and digests in serde: hexadecimal in JSON, and as they are in a database.

use serde::{Deserialize, Deserializer, Serializer, de::Error};

pub fn serialize<S: Serializer, const N: usize>(bytes: &[u8; N], serializer: S) -> Result<S::Ok, S::Error> {
    if serializer.is_human_readable() { hex::serialize(bytes, serializer) } else { serializer.serialize_bytes(bytes) }
}

pub fn deserialize<'de, D: Deserializer<'de>, const N: usize>(deserializer: D) -> Result<[u8; N], D::Error> {
    let mut bytes = [0; N];
    let read = if deserializer.is_human_readable() {
        hex::decode_to_slice(String::deserialize(deserializer)?, &mut bytes).ok().map(|()| bytes)
    } else {
        <&[u8]>::deserialize(deserializer)?.try_into().ok()
    };
    read.ok_or_else(|| D::Error::custom(format!("it must be {} hexadecimal digits", 2 * N)))
}
