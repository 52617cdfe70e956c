"""The wire protocol, the serial link and the board drivers."""
