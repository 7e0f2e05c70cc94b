"""Many units, each its own draw of one mixture, around a curve that they share."""
