//! Every size, queue and time-out of the peer network. libp2p's defaults fit neither our messages nor our patience.

use std::time::Duration;

/// The largest request names every member.
pub const MAX_REQUEST_BYTES: u64 = 32 << 10;
/// A page of details is usually under 200 KiB. The rest is room for one derivative of the largest size.
pub const MAX_RESPONSE_BYTES: u64 = 64 << 20;
/// A full chunk of lookups takes under 1 MiB, and the longest manifest or notice under 1.5 MiB.
pub const MAX_GOSSIP_BYTES: usize = 2 << 20;

/// From a request to the end of its response. A peer may be busy with a client's large file.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
/// Connections stay up from one day's run to the next.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(7 * 24 * 3600);
/// TCP probes a silent connection this often, and gives it up when nothing has been acknowledged for so long.
pub const PROBE_AFTER: Duration = Duration::from_secs(15);
pub const DEAD_AFTER: Duration = Duration::from_secs(60);
/// A peer that is connected for so long and has not subscribed is cut off and dialled again. gossipsub subscribes only
/// on the first connection, and one that has restarted may have come back before its old one was found dead.
pub const LINK_TIMEOUT: Duration = Duration::from_secs(30);
/// Gossip that waits longer than this for a slow peer is dropped. The peer then asks its author for it.
pub const GOSSIP_PATIENCE: Duration = Duration::from_secs(30);
pub const FIRST_REDIAL: Duration = Duration::from_millis(500);
pub const LAST_REDIAL: Duration = Duration::from_secs(10);

/// Requests in progress on one connection. A run makes one at a time.
pub const MAX_REQUESTS_AT_ONCE: usize = 8;
/// Both ends dial, and one of them may have restarted.
pub const MAX_CONNECTIONS_TO_PEER: u32 = 4;
pub const MAX_HANDSHAKES: u32 = 256;
/// gossipsub would offer 5,000 ids at once, and takes no control message with over about 480 of ours.
pub const MAX_IDS_OFFERED: usize = 400;
pub const MAX_GOSSIP_QUEUE: usize = 256;
/// Between the network and the node, each way. When it is full the network stops reading.
pub const MAX_QUEUE: usize = 64;

/// Each member's quotas are for this period.
/// A request beyond them is refused, and gossip is neither read nor passed on.
pub const QUOTA_PERIOD: Duration = Duration::from_secs(10);
/// A run asks for 1,000 derivatives at a time, and compares fewer than this many pages.
pub const REQUESTS_IN_PERIOD: u64 = 2_000;
/// In messages. A longer one counts once more for each `GOSSIP_UNIT_BYTES`.
pub const GOSSIP_IN_PERIOD: u64 = 4_000;
pub const GOSSIP_UNIT_BYTES: usize = 64 << 10;
