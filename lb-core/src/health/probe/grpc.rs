//! A probe by gRPC's health checking protocol, `grpc.health.v1`.
//!
//! Its request and its reply each have one field, so they are encoded here and not by a protobuf
//! library.

use bytes::{BufMut, Bytes};
use http::{
    HeaderValue, Method, Request, StatusCode,
    header::{CONTENT_TYPE, TE},
};

use super::{BoxError, Connection, MAX_BODY_BYTES, ProbeResult, http2::Reply};
use crate::model::quoted;

pub(super) const PATH: &str = "/grpc.health.v1.Health/Check";

/// The protobuf tags of the request's `service` and of the reply's `status`.
const SERVICE_TAG: u8 = 0x0a;
const STATUS_TAG: u8 = 0x08;

/// An empty `service` asks about the server as a whole.
pub(super) async fn check(
    stream: impl Connection,
    mut request: Request<()>,
    service: &str,
) -> Result<ProbeResult, BoxError> {
    *request.method_mut() = Method::POST;
    request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    request.headers_mut().insert(TE, HeaderValue::from_static("trailers"));
    let mut reply = Reply::to(stream, request.map(|()| encode_request(service))).await?;
    let status = reply.response.status();
    if status != StatusCode::OK {
        return Ok(ProbeResult::Fail(format!("status {}", status.as_u16())));
    }
    let (body, trailers) = reply.read(MAX_BODY_BYTES).await?;
    // A call that fails at once has its status in the headers.
    let code = trailers.get("grpc-status").or(reply.response.headers().get("grpc-status"));
    let code = code.and_then(|code| code.to_str().ok()?.parse().ok());
    Ok(failure(code, &body, service).map_or(ProbeResult::Pass, ProbeResult::Fail))
}

/// The health settings keep `service` short enough for its length to take one byte.
fn encode_request(service: &str) -> Bytes {
    let mut message = vec![0];
    message.put_u32(service.len() as u32 + 2);
    message.extend([SERVICE_TAG, service.len() as u8]);
    message.extend(service.as_bytes());
    message.into()
}

fn failure(grpc_status: Option<u32>, body: &[u8], service: &str) -> Option<String> {
    // A message follows a byte that says whether it is compressed, and four bytes of length.
    Some(match (grpc_status, body) {
        (Some(0), [0, _, _, _, _, STATUS_TAG, 1, ..]) => return None,
        (Some(0), [0, _, _, _, _, STATUS_TAG, 2, ..]) => "gRPC health is NOT_SERVING".to_owned(),
        (Some(0), [0, _, _, _, _, STATUS_TAG, 3, ..]) | (Some(5), _) => {
            format!(
                "its gRPC health service does not know {}; check `health.service`",
                quoted(service)
            )
        }
        (Some(0), [0, _, _, _, _] | [0, _, _, _, _, STATUS_TAG, 0, ..]) => {
            "gRPC health is UNKNOWN".to_owned()
        }
        (Some(12), _) => {
            "it has no grpc.health.v1 service; add one, or remove `type: grpc`".to_owned()
        }
        (Some(0) | None, _) => "no valid gRPC reply".to_owned(),
        (Some(code), _) => format!("gRPC status {code}"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_complete_call_that_says_serving_passes() {
        let serving = [0, 0, 0, 0, 2, 8, 1];
        assert_eq!(failure(Some(0), &serving, ""), None);
        for (status, body, reason) in [
            (None, &serving[..], "no valid gRPC reply"),
            (Some(14), &serving, "gRPC status 14"),
            (Some(0), &serving[..6], "no valid gRPC reply"),
            (Some(0), &[], "no valid gRPC reply"),
            (Some(0), &[0; 5], "gRPC health is UNKNOWN"),
        ] {
            assert_eq!(failure(status, body, "").as_deref(), Some(reason));
        }
    }
}
