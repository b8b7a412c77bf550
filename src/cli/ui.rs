//! `redy ui`.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use axum::Router;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http_body_util::BodyExt as _;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::net::TcpListener;

use super::keygen::random_key;
use super::output::{print, print_json};
use super::stderr::note;
use super::{Failure, Global};
use crate::api::Problem;
use crate::client::Client;
use crate::config;
use crate::front::http::serve_page;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Serve the page here, even if the daemon serves it too [default: a free port on 127.0.0.1]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
}

pub async fn run(Args { listen }: Args, global: &Global) -> Result<(), Failure> {
    let client = global.client()?;
    let node = client.status().await?.node;
    if listen.is_none()
        && let Some((url, token)) = daemons_own(global)
        // The configuration file may belong to another daemon, or have changed since this one
        // started.
        && let Ok(status) = Client::http(&url, &token)?.status().await
        && status.node.id == node.id
    {
        return print_address(global, &url, &token);
    }

    let address = listen.unwrap_or((Ipv4Addr::LOCALHOST, 0).into());
    let failed = |error| {
        Failure::failed(format!("cannot listen on {address}: {error}; choose another --listen"))
    };
    let listener = TcpListener::bind(address).await.map_err(failed)?;
    let token = hex::encode(random_key()?);
    print_address(global, &url_of(listener.local_addr().map_err(failed)?), &token)?;
    note(format_args!("Serving the page of {} until Ctrl-C. It can only read.", node.name));
    serve_page(listener, &token, Router::new().fallback(get(forward)).with_state(client)).await;
    Ok(())
}

/// The URL and the token with which the daemon itself would serve the page.
fn daemons_own(global: &Global) -> Option<(String, String)> {
    let configured = || config::client_api_address(global.config.as_deref()).ok()?.map(url_of);
    Some((global.url.clone().or_else(configured)?, global.token().ok()?))
}

fn url_of(mut address: SocketAddr) -> String {
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    format!("http://{address}")
}

/// A browser keeps the fragment to itself, so the token reaches no proxy's log.
fn print_address(global: &Global, url: &str, token: &str) -> Result<(), Failure> {
    let token = utf8_percent_encode(token, NON_ALPHANUMERIC);
    let url = format!("{}/#token={token}", url.trim_end_matches('/'));
    if global.json { print_json(&serde_json::json!({ "url": url })) } else { print(url + "\n") }
}

async fn forward(State(client): State<Client>, request: Request) -> Response {
    let request = request.map(|body| body.map_err(io::Error::other).boxed_unsync());
    client.forward(request).await.map(IntoResponse::into_response).unwrap_or_else(|error| {
        Problem::refused(StatusCode::BAD_GATEWAY, "unreachable", error).into_response()
    })
}
