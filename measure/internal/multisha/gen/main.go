// Command gen writes the assembly kernels of package multisha. Run it with go generate there.
// It is a module of its own so that rvctl does not depend on avo.
package main

import (
	"math/big"

	"github.com/mmcloughlin/avo/attr"
	asm "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	chunkSize = 64
	wordSize  = 4
	rounds    = 64
	// stateRow is the distance between two words of one lane in the state.
	stateRow = 16 * wordSize
)

func main() {
	asm.ConstraintExpr("!purego")
	t := tables{roundConstants(), byteSwapMask()}
	avx512(t)
	shaNI(t)
	cpuid()
	asm.Generate()
}

type tables struct{ constants, byteSwap operand.Mem }

// roundConstants derives K as FIPS 180-4, section 4.2.2, defines it:
// the first 32 bits of the fractional parts of the cube roots of the first 64 primes.
func roundConstants() operand.Mem {
	table := asm.GLOBL("roundConstants", attr.RODATA|attr.NOPTR)
	for n, round := int64(2), 0; round < rounds; n++ {
		if prime := big.NewInt(n); prime.ProbablyPrime(0) {
			asm.DATA(round*wordSize, operand.U32(cubeRoot(prime.Lsh(prime, 3*32))))
			round++
		}
	}
	return table
}

// cubeRoot rounds down. The root must be below 2^40.
func cubeRoot(n *big.Int) uint64 {
	var root uint64
	for bit := uint64(1) << 39; bit > 0; bit >>= 1 {
		cube := new(big.Int).SetUint64(root | bit)
		if cube.Exp(cube, big.NewInt(3), nil).Cmp(n) <= 0 {
			root |= bit
		}
	}
	return root
}

// byteSwapMask makes PSHUFB read four big-endian words.
func byteSwapMask() operand.Mem {
	mask := asm.GLOBL("byteSwapMask", attr.RODATA|attr.NOPTR)
	asm.DATA(0, operand.U64(0x0405060700010203))
	asm.DATA(8, operand.U64(0x0c0d0e0f08090a0b))
	return mask
}

// arguments are those of every kernel, in registers.
type arguments struct {
	state                operand.Mem
	data, stride, chunks reg.Register
	// ahead walks through the next batch of blocks, for prefetching. The processor's own prefetcher
	// stops at each page boundary, which is where every block ends. A prefetch never faults.
	ahead reg.Register
}

func beginKernel(name string, lanes int, doc string) arguments {
	asm.TEXT(name, attr.NOSPLIT, "func(s *[8][16]uint32, data *byte, stride, chunks int)")
	asm.Doc(name + " " + doc)
	asm.Pragma("noescape")
	a := arguments{
		state:  operand.Mem{Base: asm.Load(asm.Param("s"), asm.GP64())},
		data:   asm.Load(asm.Param("data"), asm.GP64()),
		stride: asm.Load(asm.Param("stride"), asm.GP64()),
		chunks: asm.Load(asm.Param("chunks"), asm.GP64()),
		ahead:  asm.GP64(),
	}
	asm.IMUL3Q(operand.U8(lanes), a.stride, a.ahead)
	asm.ADDQ(a.data, a.ahead)
	return a
}

// prefetch asks for the next cache lines of the next batch.
func (a arguments) prefetch(lines int) {
	for line := range lines {
		asm.PREFETCHT1(operand.Mem{Base: a.ahead, Disp: line * chunkSize})
	}
	asm.ADDQ(operand.U32(lines*chunkSize), a.ahead)
}

// nextChunk closes the loop that starts at label.
func (a arguments) nextChunk(label string) {
	asm.ADDQ(operand.U8(chunkSize), a.data)
	asm.DECQ(a.chunks)
	asm.JNZ(operand.LabelRef(label))
}

func cpuid() {
	asm.TEXT("cpuid", attr.NOSPLIT, "func(leaf uint32) (eax, ebx uint32)")
	asm.Doc("cpuid reads sub-leaf 0 of a CPUID leaf.")
	asm.Load(asm.Param("leaf"), reg.EAX)
	asm.XORL(reg.ECX, reg.ECX)
	asm.CPUID()
	asm.Store(reg.EAX, asm.Return("eax"))
	asm.Store(reg.EBX, asm.Return("ebx"))
	asm.RET()
}
