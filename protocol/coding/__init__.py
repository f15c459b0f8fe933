"""Random linear coding over GF(2⁸). See docs/protocol.md."""
