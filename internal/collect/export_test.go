package collect

// Stepped returns opts with batches of a size, and a function to call before each later look.
func Stepped(opts Options, batch int, between func()) Options {
	opts.batch, opts.between = batch, between
	return opts
}
