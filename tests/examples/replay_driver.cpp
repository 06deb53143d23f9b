// A SoapySDR receiver that plays interleaved cf32 samples from a file: "driver=replay,file=NAME,channels=M".
// Once the file has ended it gives zeros, slowly, since a radio never ends.
// It also answers to "lime", and then takes an IQ balance as LimeSuite does: one under 1 is the gain of I.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <algorithm>
#include <complex>
#include <cstdio>
#include <stdexcept>
#include <unistd.h>

namespace {

using Sample = std::complex<float>;

class Replay : public SoapySDR::Device {
public:
    explicit Replay(const SoapySDR::Kwargs& args)
        : file(std::fopen(args.at("file").c_str(), "rb")), rates(std::stoul(args.at("channels")), 0.0),
          in_phase_gains(rates.size(), 1.0f), lime(args.at("driver") == "lime") {
        if (!file) throw std::runtime_error("cannot open " + args.at("file"));
    }
    ~Replay() override { std::fclose(file); }

    size_t getNumChannels(int direction) const override { return direction == SOAPY_SDR_RX ? rates.size() : 0; }
    std::vector<std::string> listAntennas(int, size_t) const override { return {"RX"}; }
    SoapySDR::Range getGainRange(int, size_t) const override { return {0, 100}; }
    SoapySDR::RangeList getSampleRateRange(int, size_t) const override { return {{1, 1e9}}; }
    void setSampleRate(int, size_t channel, double rate) override { rates.at(channel) = rate; }
    double getSampleRate(int, size_t channel) const override { return rates.at(channel); }
    bool hasIQBalance(int, size_t) const override { return lime; }
    void setIQBalance(int, size_t channel, const std::complex<double>& balance) override {
        in_phase_gains.at(channel) = std::min(std::abs(balance), 1.0);
    }

    SoapySDR::Stream* setupStream(
        int, const std::string&, const std::vector<size_t>&, const SoapySDR::Kwargs&) override {
        return reinterpret_cast<SoapySDR::Stream*>(this);
    }

    int readStream(SoapySDR::Stream*, void* const* buffers, size_t count, int& flags, long long&, long) override {
        const size_t channels = rates.size();
        std::vector<Sample> samples(count * channels);
        if (!std::fread(samples.data(), sizeof(Sample) * channels, count, file)) usleep(10000);
        for (size_t channel = 0; channel < channels; channel++) {
            // A channel whose rate was never set hears nothing of use.
            const float gain = rates[channel] > 0 && rates[channel] == rates[0];
            for (size_t at = 0; at < count; at++) {
                const Sample heard = gain * samples[at * channels + channel];
                static_cast<Sample*>(buffers[channel])[at] = {in_phase_gains[channel] * heard.real(), heard.imag()};
            }
        }
        flags = 0;
        return static_cast<int>(count);
    }

private:
    std::FILE* file;
    std::vector<double> rates;
    std::vector<float> in_phase_gains;
    bool lime;
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs& args) { return {args}; }
SoapySDR::Device* make(const SoapySDR::Kwargs& args) { return new Replay(args); }
const SoapySDR::Registry registration("replay", find, make, SOAPY_SDR_ABI_VERSION);
const SoapySDR::Registry as_lime("lime", find, make, SOAPY_SDR_ABI_VERSION);

} // namespace
