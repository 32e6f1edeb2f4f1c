"""What a fitted formula gives: tables, predictions, margins and diagnostics."""
