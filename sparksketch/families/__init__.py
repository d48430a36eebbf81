"""The rules of each family, applied to whole banks: building, merging, answering and storing."""
