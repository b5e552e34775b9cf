//! What changes in a message's head as it passes through, by RFC 9110, 9112 and 9113. No I/O.

mod hop;
mod origin;
mod reply;
mod request;
mod routing;
mod wire;

pub(super) use hop::{
    is_only_chunked, keep_alive_hint, lists, members, named_by_connection, remove_hop_by_hop,
};
pub(super) use origin::{REQUEST_ID, request_id};
pub(super) use reply::{collapse_length, for_client, is_grpc};
pub(super) use request::Outbound;
pub(super) use wire::{write_field, write_trailers};
