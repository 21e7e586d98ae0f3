//! The protocol of the user socket. An input is all that one end sends.

use pveauth_common::link::Frame;
use pveauth_service::internal::user_socket::{MAX_MESSAGE_BYTES, ToClient, ToHandler};

use crate::protocol::frames;

/// A message that either end accepts means the same after it is encoded again, and no message is
/// valid in both directions.
pub fn messages(input: &[u8]) -> Option<()> {
    let is_valid = |frame: &Frame| match (ToHandler::from_frame(frame), ToClient::from_frame(frame))
    {
        (Some(message), None) => {
            assert_eq!(ToHandler::from_frame(&message.to_frame()), Some(message));
            true
        }
        (None, Some(message)) => {
            assert_eq!(message.to_frame(), *frame);
            true
        }
        (None, None) => false,
        both => panic!("{both:?}"),
    };
    frames(input, MAX_MESSAGE_BYTES).take_while(is_valid).last().map(drop)
}
