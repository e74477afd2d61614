package posix

type heat struct{}

func (*heat) opened(*Attr) {}

func (*heat) closed(Ino) {}

// Hold keeps the agent from releasing files, until the returned function is called.
func (fs *FS) Hold(inos ...Ino) (letGo func()) { return func() {} }
