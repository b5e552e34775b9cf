//! A panic while serving a request, with traffic flowing.

use std::time::Duration;

use http::HeaderName;
use lb_core::{
    balance::{self, KeySource, PickContext, Strategy},
    net::Resolver,
};
use tokio::{io::AsyncWriteExt, task::JoinSet, time::timeout};

use crate::{Balancer, ask, read_head, server};

#[derive(Clone)]
struct Brittle;

impl Strategy for Brittle {
    fn pick(&mut self, turn: &mut PickContext<'_>) -> Option<usize> {
        assert!(turn.key().is_none(), "a bug in a strategy");
        (0..turn.members().len()).find(|&index| turn.is_eligible(index))
    }

    fn key_source(&self) -> Option<KeySource> {
        Some(KeySource::Header(HeaderName::from_static("x-panic")))
    }
}

#[tokio::test]
async fn it_ends_one_connection_and_no_worker() {
    balance::register("brittle", |_| Brittle).unwrap();
    let yaml =
        format!("pools: {{default: {{strategy: brittle, servers: ['{}']}}}}", server('a').await);
    let story = async {
        let balancer = Balancer::start(&yaml, Resolver::default()).await;
        let (mut others, (is_on, load)) = (JoinSet::new(), tokio::sync::watch::channel(()));
        for _ in 0..8 {
            let (mut client, load) = (balancer.connect().await, load.clone());
            others.spawn(async move {
                while load.has_changed().is_ok() {
                    assert_eq!(ask(&mut client, "").await, 'a');
                }
                ask(&mut client, "").await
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
    timeout(Duration::from_secs(30), story).await.unwrap();
}
