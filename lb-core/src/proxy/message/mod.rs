//! What changes in a message's head as it passes through, by RFC 9110, 9112 and 9113. No I/O.

mod origin;
mod reply;
mod request;
mod routing;
pub(super) mod spare_map;
mod trailers;

pub(super) use origin::{REQUEST_ID, request_id};
pub(super) use reply::{for_client, is_grpc};
pub(super) use request::Outbound;
pub(super) use trailers::{vet_trailers, write_trailers};
