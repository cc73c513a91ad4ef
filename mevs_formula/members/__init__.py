"""The members of ``MEVSResults``, one file a topic."""
