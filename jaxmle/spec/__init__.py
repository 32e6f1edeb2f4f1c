"""The vocabulary: data, families, domains, links and the free-form models."""
