package control

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"
	"unsafe"

	"github.com/vmihailenco/msgpack/v5"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/pack"
)

// A frame is the magic, the version and the body's length, 4 little-endian
// bytes each, and then the body. This header stays the same in every version.
const (
	magic       = "RPCl"
	headerBytes = 12
	maxFiles    = 9

	// MaxRequestBytes bounds what the daemon reads.
	MaxRequestBytes = 256 << 10
	maxAnswerBytes  = 256 << 20

	writePatience = 10 * time.Second
)

// Wire sends and receives frames. Many goroutines may send; one receives.
type Wire struct {
	conn   *net.UnixConn
	sendMu sync.Mutex
}

// NewWire takes over conn.
func NewWire(conn *net.UnixConn) *Wire { return &Wire{conn: conn} }

// Close closes the socket.
func (w *Wire) Close() error { return w.conn.Close() }

// Peer returns the credentials of the process at the other end.
func (w *Wire) Peer() (Peer, error) {
	raw, err := w.conn.SyscallConn()
	if err != nil {
		return Peer{}, err
	}
	var cred *unix.Ucred
	if e := raw.Control(func(fd uintptr) { cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) }); e != nil || err != nil {
		return Peer{}, errors.Join(e, err)
	}
	return Peer{PID: int(cred.Pid), UID: cred.Uid, GID: cred.Gid}, nil
}

// Groups returns the supplementary groups of the process at the other end.
func (w *Wire) Groups() (groups []uint32, err error) {
	raw, err := w.conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	controlErr := raw.Control(func(fd uintptr) {
		for size, errno := uint32(64), unix.ERANGE; errno == unix.ERANGE; {
			groups = make([]uint32, size/4)
			_, _, errno = unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERGROUPS,
				uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&size)), 0)
			if err = errno; errno == 0 {
				groups, err = groups[:size/4], nil
			}
		}
	})
	return groups, errors.Join(controlErr, err)
}

func encode(m *Message) ([]byte, error) {
	body, err := msgpack.Marshal(m)
	frame := binary.LittleEndian.AppendUint32([]byte(magic), Version)
	return append(binary.LittleEndian.AppendUint32(frame, uint32(len(body))), body...), err
}

// Write sends m on a stream between daemons.
func Write(w io.Writer, m *Message) error {
	frame, err := encode(m)
	if err == nil {
		_, err = w.Write(frame)
	}
	return err
}

// Read reads one frame of such a stream, and no more.
func Read(r io.Reader) (*Message, error) { return decode(r, MaxRequestBytes, nil) }

// Send writes m, with copies of the files that are not nil. After errs.Limit nothing has been written.
func (w *Wire) Send(m *Message, files ...*os.File) error {
	frame, err := encode(m)
	if err != nil {
		return err
	}
	if m.Op != OpAnswer && len(frame) > MaxRequestBytes {
		return errs.Limit.Errorf("a request of %d bytes; the limit is %d", len(frame), MaxRequestBytes)
	}
	var rights []byte
	var fds []int
	for _, f := range files {
		if f != nil {
			fds = append(fds, int(f.Fd()))
		}
	}
	if len(fds) > 0 {
		rights = unix.UnixRights(fds...)
	}
	w.sendMu.Lock()
	defer w.sendMu.Unlock()
	if err := w.conn.SetWriteDeadline(time.Now().Add(writePatience)); err != nil {
		return err
	}
	n, _, err := w.conn.WriteMsgUnix(frame, rights, nil)
	if errors.Is(err, unix.ETOOMANYREFS) {
		return errs.Limit.Errorf("process %d cannot send descriptors, since its user has too many unread in sockets; raise its limit on open files (ulimit -n)", os.Getpid())
	} else if err == nil && n < len(frame) {
		if _, err = w.conn.Write(frame[n:]); err != nil {
			_ = w.conn.CloseWrite() // nothing can follow half a frame
		}
	}
	return err
}

// Receive reads a frame of at most maxBytes, and the files that came with it. If
// admit is not nil, it may refuse the frame by its size. If the kernel dropped
// any of the files, there are none, and the message has that as its error.
func (w *Wire) Receive(maxBytes uint32, admit func(size uint32) error) (*Message, []*os.File, error) {
	r := &fileReader{conn: w.conn}
	m, err := decode(r, maxBytes, admit)
	if err != nil {
		_ = CloseFiles(r.files...)
		return nil, nil, err
	}
	if r.lost {
		_ = CloseFiles(r.files...)
		return m.Fail(errs.Limit.Errorf("descriptors were lost on the way to process %d; raise its limit on open files (ulimit -n)", os.Getpid())), nil, nil
	}
	return m, r.files, nil
}

func decode(r io.Reader, maxBytes uint32, admit func(uint32) error) (*Message, error) {
	var h [headerBytes]byte
	if _, err := io.ReadFull(r, h[:]); err != nil {
		return nil, err
	}
	version, size := binary.LittleEndian.Uint32(h[4:]), binary.LittleEndian.Uint32(h[8:])
	switch {
	case string(h[:4]) != magic:
		return nil, errs.Protocol.Errorf("the peer sent %q, which is not RPCool's control protocol", h[:])
	case version != Version:
		return nil, errs.Version.Errorf("this side speaks version %d and the other version %d; "+
			"build the daemon and the program from the same release", Version, version)
	case size > maxBytes:
		return nil, errs.Limit.Errorf("a frame of %d bytes; the limit is %d", size, maxBytes)
	case admit != nil:
		if err := admit(size); err != nil {
			return nil, err
		}
	}
	var body bytes.Buffer // grows only as bytes arrive
	if _, err := io.CopyN(&body, r, int64(size)); err != nil {
		return nil, err
	}
	m := new(Message)
	if err := pack.Unmarshal(body.Bytes(), m); err != nil {
		return nil, errs.Protocol.Errorf("a damaged frame: %v", err)
	}
	return m, nil
}

// fileReader reads a socket and gathers the descriptors on it.
type fileReader struct {
	conn  *net.UnixConn
	files []*os.File
	lost  bool
}

func (r *fileReader) Read(b []byte) (int, error) {
	oob := make([]byte, unix.CmsgSpace(4*maxFiles))
	n, oobn, flags, _, err := r.conn.ReadMsgUnix(b, oob)
	if err != nil {
		return 0, err
	}
	r.lost = r.lost || flags&unix.MSG_CTRUNC != 0
	msgs, err := unix.ParseSocketControlMessage(oob[:oobn])
	for i := range msgs {
		fds, _ := unix.ParseUnixRights(&msgs[i]) // other kinds carry no descriptor
		for _, fd := range fds {
			r.files = append(r.files, os.NewFile(uintptr(fd), fmt.Sprint("rpcool descriptor ", fd)))
		}
	}
	if len(r.files) > maxFiles {
		return 0, errs.Protocol.Errorf("more than %d descriptors in a frame", maxFiles)
	}
	if n == 0 && err == nil {
		err = io.EOF
	}
	return n, err
}
