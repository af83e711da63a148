"""The papers' problems, each written with the public interface only."""
