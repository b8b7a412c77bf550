//! Generates Rust types from `proto/`, with a compiler written in Rust so that no `protoc` is needed.

/// The client alone uses `proto/api.rs`, which is a copy of what is generated from `api.proto`.
#[cfg(not(feature = "daemon"))]
fn main() {}

#[cfg(feature = "daemon")]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut schemas = std::fs::read_dir("proto")?
        .map(|file| Ok(file?.path()))
        .collect::<std::io::Result<Vec<_>>>()?;
    schemas.retain(|path| path.extension().is_some_and(|extension| extension == "proto"));
    schemas.sort();
    prost_build::Config::new()
        .bytes(["."])
        .include_file("schemas.rs")
        .compile_fds(protox::compile(schemas, ["proto"])?)?;
    Ok(())
}
