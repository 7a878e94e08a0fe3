"""The local ensemble transform Kalman filter, within bounds."""
