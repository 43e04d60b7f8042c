"""What real surveys need, on top of `purecl_nb.core`, which never imports it."""
