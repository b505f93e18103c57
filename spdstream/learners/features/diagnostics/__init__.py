"""What a policy says about its log and its plans. None of it changes a decision."""
