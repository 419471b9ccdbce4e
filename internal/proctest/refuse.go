package proctest

import (
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Refuse makes a system call fail with errno, if the low half of its argument arg is between from and to.
// That holds for this goroutine and the processes that it starts. The goroutine keeps its thread, which ends with it.
func Refuse(call, arg, from, to uint32, errno unix.Errno) error {
	const load, jump, ret = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_K, unix.BPF_RET | unix.BPF_K
	filter := []unix.SockFilter{
		{Code: load}, {Code: jump | unix.BPF_JEQ, K: call, Jf: 4},
		{Code: load, K: 16 + 8*arg}, {Code: jump | unix.BPF_JGE, K: from, Jf: 2}, {Code: jump | unix.BPF_JGT, K: to, Jt: 1},
		{Code: ret, K: unix.SECCOMP_RET_ERRNO | uint32(errno)}, {Code: ret, K: unix.SECCOMP_RET_ALLOW},
	}
	runtime.LockOSThread()
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(&program))); errno != 0 {
		return errno
	}
	return nil
}
