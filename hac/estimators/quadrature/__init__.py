"""The Kalman filter for a model whose noise enters nonlinearly."""
