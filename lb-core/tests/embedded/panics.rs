//! A panic while serving a request, with traffic flowing.

use std::time::Duration;

use http::HeaderName;
use lb_core::{
    balance::{self, KeySource, PickContext, Strategy},
    net::Resolver,
};
use tokio::{io::AsyncWriteExt, task::JoinSet, time::timeout};

use crate::{Balancer, read_head, send_request, server};

#[derive(Clone)]
struct Panicking;

impl Strategy for Panicking {
    fn pick(&mut self, context: &mut PickContext<'_>) -> Option<usize> {
        assert!(context.key().is_none(), "a bug in a strategy");
        (0..context.members().len()).find(|&index| context.is_eligible(index))
    }

    fn key_source(&self) -> Option<KeySource> {
        Some(KeySource::Header(HeaderName::from_static("x-panic")))
    }
}

#[tokio::test]
async fn a_panic_ends_one_connection_and_no_worker() {
    balance::register("brittle", |_| Panicking).unwrap();
    let yaml =
        format!("pools: {{default: {{strategy: brittle, servers: ['{}']}}}}", server('a').await);
    let scenario = async {
        let balancer = Balancer::start(&yaml, Resolver::default()).await;
        let (mut others, (is_on, load)) = (JoinSet::new(), tokio::sync::watch::channel(()));
        for _ in 0..8 {
            let (mut client, load) = (balancer.connect().await, load.clone());
            others.spawn(async move {
                while load.has_changed().is_ok() {
                    assert_eq!(send_request(&mut client, "").await, 'a');
                }
                send_request(&mut client, "").await
            });
        }
        for _ in 0..20 {
            let mut victim = balancer.connect().await;
            victim.write_all(b"GET / HTTP/1.1\r\nhost: a\r\nx-panic: 1\r\n\r\n").await.unwrap();
            assert_eq!(read_head(&mut victim).await, None);
        }
        drop(is_on);
        assert_eq!(others.join_all().await, ['a'; 8]);
        assert_eq!(balancer.proxy.worker_restarts(), 0);
        let registry = balancer.registry.clone();
        balancer.stop().await;
        assert_eq!(registry.servers()[0].in_flight, 0);
    };
    timeout(Duration::from_secs(30), scenario).await.unwrap();
}
