"""Parts that every layer shares: boxes, gains, normalisers, results and small algebra."""
