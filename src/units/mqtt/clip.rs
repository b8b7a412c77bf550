//! Cuts oversized packets short on their way from the broker.
//!
//! The MQTT client would hold all of one in memory or, past its limit, drop the connection. One huge
//! retained message would then silence every unit for good.

use std::io;

use tokio::io::{
    AsyncRead, AsyncReadExt as _, AsyncWrite, AsyncWriteExt as _, BufReader, copy, sink,
};

/// Copies packets until either side ends, each with at most `limit` bytes after its fixed header.
///
/// Only a PUBLISH can be that long, and it ends with its payload (MQTT 3.1.1, sections 2.2 and 3.3).
pub async fn copy_clipped(
    from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    limit: u64,
) -> io::Result<()> {
    let mut from = BufReader::new(from);
    loop {
        let mut packet = vec![from.read_u8().await?];
        let length = read_length(&mut from).await?;
        let kept = length.min(limit);
        // The lengths of both formats are little-endian groups of seven bits.
        prost::encoding::encode_varint(kept, &mut packet);
        let read = (&mut from).take(kept).read_to_end(&mut packet).await? as u64;
        if read + copy(&mut (&mut from).take(length - kept), &mut sink()).await? < length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        to.write_all(&packet).await?;
    }
}

async fn read_length(from: &mut (impl AsyncRead + Unpin)) -> io::Result<u64> {
    let mut length = 0;
    for shift in [0, 7, 14, 21] {
        let byte = from.read_u8().await?;
        length |= u64::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return Ok(length);
        }
    }
    Err(io::Error::new(io::ErrorKind::InvalidData, "this is not MQTT"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_long_packet_is_cut_and_the_next_is_whole() {
        let input =
            [&[0x30, 0xac, 0x02][..], &[7; 300], &[0xd0, 0], &[0x30, 2, 8, 9], &[0x30, 5, 1]]
                .concat();
        let mut output = Vec::new();
        let end = copy_clipped(&input[..], &mut output, 130).await.unwrap_err();
        assert_eq!(end.kind(), io::ErrorKind::UnexpectedEof);
        assert_eq!(
            output,
            [&[0x30, 0x82, 0x01][..], &[7; 130], &[0xd0, 0], &[0x30, 2, 8, 9]].concat()
        );
    }
}
