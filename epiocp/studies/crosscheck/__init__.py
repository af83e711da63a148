"""One problem solved by both methods, and compared."""
