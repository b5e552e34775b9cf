//! Connects to the first of a host's addresses that answers, as in RFC 8305 ("Happy Eyeballs").

use std::{io, net::SocketAddr, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::sleep;

use super::error;

/// The lowest and the default "Connection Attempt Delay" that RFC 8305 recommends.
const MIN_ATTEMPT_DELAY: Duration = Duration::from_millis(100);
const MAX_ATTEMPT_DELAY: Duration = Duration::from_millis(250);

/// Starts an attempt at the next address when an attempt fails or a short delay has passed. Earlier
/// attempts go on, so a slow network gets the whole of `timeout`, which the caller enforces.
/// An attempt that overlaps another needs a socket more, so it starts only if `spare_socket` gives one.
///
/// Returns `None` if there is no address, and otherwise the first success or the last error.
pub(crate) async fn race<T, P, F: Future<Output = io::Result<T>>>(
    addresses: &[SocketAddr],
    timeout: Duration,
    connect: impl Fn(SocketAddr) -> F,
    spare_socket: impl Fn() -> Option<P>,
) -> Option<io::Result<T>> {
    let delay = timeout.checked_div(addresses.len() as u32)?;
    let delay = delay.clamp(MIN_ATTEMPT_DELAY, MAX_ATTEMPT_DELAY);
    let (mut waiting, mut attempts) = (interleave(addresses).into_iter(), FuturesUnordered::new());
    let (mut failure, mut spares) = (None::<io::Error>, Vec::new());
    loop {
        if attempts.len() > spares.len() && waiting.len() > 0 {
            spares.extend(spare_socket());
        }
        if attempts.len() <= spares.len() {
            attempts.extend(waiting.next().map(&connect));
        }
        tokio::select! {
            biased;
            ended = attempts.next() => match ended {
                Some(Ok(connected)) => return Some(Ok(connected)),
                // An address that the balancer could not try may be the one that works.
                Some(Err(_)) if failure.as_ref().is_some_and(error::is_local) => {}
                Some(Err(cause)) => failure = Some(cause),
                None => return failure.map(Err),
            },
            () = sleep(delay), if waiting.len() > 0 => {}
        }
    }
}

/// Alternates between IPv6 and IPv4, so that a family with no route delays the other only once.
fn interleave(addresses: &[SocketAddr]) -> Vec<SocketAddr> {
    let mut seen = [0, 0];
    let is_other_family = |address: &SocketAddr| address.is_ipv6() != addresses[0].is_ipv6();
    let mut ranked = Vec::from_iter(addresses.iter().map(|address| {
        let family = usize::from(is_other_family(address));
        seen[family] += 1;
        (seen[family], family, *address)
    }));
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, _, address)| address).collect()
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::time::Instant;

    use super::*;

    /// Each address answers after that many milliseconds, or never for `None`. A negative time is a
    /// refusal. Returns the index that won, and the time taken.
    async fn winner(times: &[Option<i64>]) -> (Option<u16>, u128) {
        winner_with(times, || Some(())).await
    }

    async fn winner_with(
        times: &[Option<i64>],
        spare_socket: fn() -> Option<()>,
    ) -> (Option<u16>, u128) {
        let addresses = Vec::from_iter((0..times.len() as u16).map(|n| ([127, 0, 0, 1], n).into()));
        let connect = |address: SocketAddr| async move {
            let Some(time) = times[usize::from(address.port())] else { return pending().await };
            sleep(Duration::from_millis(time.unsigned_abs())).await;
            if time < 0 { Err(io::ErrorKind::ConnectionRefused.into()) } else { Ok(address.port()) }
        };
        let start = Instant::now();
        let outcome = race(&addresses, Duration::from_secs(1), connect, spare_socket).await;
        (outcome.unwrap().ok(), start.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_attempt_is_not_abandoned_when_the_next_starts() {
        assert_eq!(winner(&[Some(140); 8]).await, (Some(0), 140));
        assert_eq!(winner(&[Some(900), None, Some(-1)]).await, (Some(0), 900));
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_address_costs_one_delay_and_a_refusal_none() {
        assert_eq!(winner(&[None, Some(10)]).await, (Some(1), 260));
        assert_eq!(winner(&[Some(-1), Some(10)]).await, (Some(1), 11));
        assert_eq!(winner(&[Some(-1), Some(-2)]).await, (None, 3));
    }

    #[tokio::test(start_paused = true)]
    async fn with_no_socket_to_spare_the_addresses_are_tried_in_turn() {
        assert_eq!(winner_with(&[Some(-600), Some(10)], || None).await, (Some(1), 610));
    }

    #[test]
    fn families_alternate_and_keep_their_order() {
        let parse = |list: &str| Vec::from_iter(list.split(' ').map(|it| it.parse().unwrap()));
        let addresses = parse("[::2]:1 [::1]:1 [::3]:1 127.0.0.2:1");
        assert_eq!(interleave(&addresses), parse("[::2]:1 127.0.0.2:1 [::1]:1 [::3]:1"));
    }
}
